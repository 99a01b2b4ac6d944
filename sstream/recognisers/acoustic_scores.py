"""A model's log-likelihoods for the utterances of a shard, computed several utterances at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sstream.cluster.gpus import run_network
from sstream.models.model import Model
from sstream.status import UNUSABLE_AUDIO
from sstream.stream.feature_layer import ShardFeatures

_BATCH_SECONDS = 30


def score_utterances(model: Model, features: ShardFeatures, numbers: Sequence[int]) -> Iterator[np.ndarray | None]:
    """Yield the log-likelihoods of each utterance in `numbers`, or None where the audio is unusable."""
    batch: list[int] = []
    for number in numbers:
        batch.append(number)
        if number == numbers[-1] or sum(features.utterances[n].seconds for n in batch) >= _BATCH_SECONDS:
            usable = [n for n in batch if features.status(n) not in UNUSABLE_AUDIO]
            scores = dict(
                zip(
                    usable,
                    run_network(Model.loglikes, model, [features[n] for n in usable]) if usable else [],
                    strict=True,
                )
            )
            yield from (scores.pop(n, None) for n in batch)
            batch = []
