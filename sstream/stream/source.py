"""A corpus with its targets, read as training examples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.features.layer import ShardFeatures
from sstream.features.spectral import FRAME_SECONDS
from sstream.hmm.hmm import Hmm
from sstream.status import Status
from sstream.stream.weighting import Weighting


class Example(NamedTuple):
    """One utterance, with a row, a pdf and a weight for each frame."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Source:
    """`targets` is a layer with alignments. Without a weighting, each frame of a known word has weight 1."""

    features: Layer
    targets: Layer
    weighting: Weighting | None = None
    repeats: int = 1


def check_targets(layer: Layer, hmm: Hmm) -> None:
    for key, wanted in ("tree", hmm.fingerprint), ("frame_seconds", FRAME_SECONDS):
        if (found := layer.settings.get(key)) != wanted:
            raise InputError(
                f"the layer {layer.location} has {key} {found}, but the model in training has {wanted}: "
                "align or decode again with this model"
            )


class ShardExamples:
    def __init__(self, source: Source, shard: Shard, hmm: Hmm) -> None:
        self._weighting, self._hmm = source.weighting, hmm
        self._features = ShardFeatures(source.features, shard)
        self._rows = source.targets.read(
            shard, "status", "alignment", *(source.weighting.columns if source.weighting else ())
        )

    def seconds(self, number: int) -> float:
        return self._features.utterances[number].seconds

    def get(self, number: int) -> Example | None:
        """None for an utterance that has no weight."""
        if self._rows.value("status", number) != Status.OK or self._features.status(number) != Status.OK:
            return None
        labels = self._rows.array("alignment", number)
        weights = (~self._hmm.is_garbage[labels]).astype(np.float32)
        if self._weighting:
            weights *= self._weighting.frame_weights(self._rows, number, len(labels))
        if not weights.any():
            return None
        features = self._features[number]
        if len(features) != len(labels):
            raise InputError(
                f"{self._features.utterances[number].id} has {len(features)} frames, and its alignment {len(labels)}"
            )
        return Example(features, self._hmm.transitions.pdf[labels], weights)
