"""Figures for each speaker of a shard, summed over the shards around it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, LayerShard

# A corpus is sorted by speaker, so a speaker's statistics are merged from neighbouring shards alone.
SPEAKER_REACH_SHARDS = 8


def merge_speakers(
    layer: Layer,
    shard: Shard,
    rows: LayerShard,
    speakers: Sequence[str],
    columns: Sequence[str],
    figures: Callable[[LayerShard, int], np.ndarray | None],
) -> dict[str, Any]:
    """`figures` reads what one row adds from its `columns`. A speaker to whom no row adds anything has 0."""
    totals: dict[str, Any] = dict.fromkeys(speakers, 0.0)

    def add(table: LayerShard, number: int, speaker: str) -> None:
        if (found := figures(table, number)) is not None:
            totals[speaker] = totals[speaker] + found

    for number, speaker in enumerate(speakers):
        add(rows, number, speaker)
    corpus, at = layer.corpus, layer.corpus.position(shard)
    before = corpus.shards[max(at - SPEAKER_REACH_SHARDS, 0) : at][::-1]
    for speaker, neighbours in (
        (speakers[0], before),
        (speakers[-1], corpus.shards[at + 1 : at + 1 + SPEAKER_REACH_SHARDS]),
    ):
        for other in neighbours:
            numbers = np.flatnonzero(
                [name == speaker for name in corpus.index(other, "speaker")[0].to_pylist()]
            ).tolist()
            if numbers:
                table = layer.read(other, *columns)
                for number in numbers:
                    add(table, number, speaker)
            if len(numbers) < other.utterances:
                break
    return totals
