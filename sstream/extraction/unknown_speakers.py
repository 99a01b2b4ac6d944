"""Features for training, in which some utterances are adapted alone, as `transcribe` adapts a file.

A few seconds give a rough mean, variance and transform. A network that has only seen features that were adapted to
whole speakers relies on their being exact, and makes many more errors on one short file.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.extraction.adapt import ADAPTED_SCHEMA, Adapter
from sstream.features.frontend import Speaker
from sstream.layers.info import FeatureInfo
from sstream.models.hybrid import HybridModel
from sstream.runner.job import Job
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures

# A longer utterance is adapted about as well alone as with its speaker.
_MAX_SECONDS = 8
_ONE_IN = 2
_TINY = 1e-6


@dataclass(frozen=True)
class _AloneJob(Job):
    """Copies the rows of the layer `adapted`, and gives some short utterances a transform of their own."""

    model: HybridModel
    plain: Layer
    adapted: Layer

    schema = ADAPTED_SCHEMA

    @cached_property
    def _adapter(self) -> Adapter:
        return Adapter(self.model)

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        features, adapted = ShardFeatures(self.plain, shard), self.adapted.read(shard)
        for number in numbers:
            row = {column: adapted.value(column, number) for column in ("status", "statistics")}
            row |= {column: adapted.bulky(column, number) for column in ("features", "transform")}
            if number % _ONE_IN and row["status"] == Status.OK and features.utterances[number].seconds <= _MAX_SECONDS:
                row["transform"] = self._own_transform(features, number).astype("<f4").tobytes()
            yield row

    def _own_transform(self, features: ShardFeatures, number: int) -> np.ndarray:
        """Return the transform that takes frames normalised for their speaker to those of the utterance alone."""
        normalized, raw = features[number], features.raw(number)
        alone = features.frontend.normalize(raw.matrix, Speaker(raw.statistics()))
        mean, deviation = normalized.mean(axis=0), (normalized.std(axis=0) + _TINY) / (alone.std(axis=0) + _TINY)
        transform = self._adapter.transform([alone])
        spliced = 2 * self.model.features.splice + 1
        matrix = transform[:, :-1] / np.tile(deviation, spliced)
        return np.column_stack([matrix, transform[:, -1] - matrix @ np.tile(mean, spliced)])


def with_unknown_speakers(place: Location, model: HybridModel, plain: Layer, adapted: Layer, cluster: Cluster) -> Layer:
    """Write a copy of the feature layer `adapted` in which every second short utterance is adapted alone."""
    layer = FeatureInfo.create(adapted.corpus, place, "features", **adapted.settings, alone_one_in=_ONE_IN)
    return cluster.run(_AloneJob(layer, model, plain, adapted), "Adapting to single utterances")
