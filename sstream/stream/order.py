"""The order of an epoch's shards, as a pure function of their sizes and a random generator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WINDOW_SHARDS = 64


class Piece(NamedTuple):
    """One shard of one source, of whose utterances the fraction `keep` is used."""

    source: int
    shard: int
    keep: float = 1.0

    def counts(self, whole: np.ndarray) -> np.ndarray:
        """Return how many utterances the piece takes from each duration bin, given the counts of the whole shard."""
        return whole if self.keep == 1 else np.diff(np.rint(np.cumsum(whole) * self.keep), prepend=0).astype(np.int64)


def epoch_windows(
    seconds: Sequence[np.ndarray], repeats: Sequence[float], rng: np.random.Generator
) -> list[list[Piece]]:
    """Shuffle the shards, and group them into windows, whose utterances are shuffled together.

    `seconds[source]` has the duration of each shard of a source, and `repeats[source]` tells how many times the source
    is used, which may be a fraction. Each source is spread evenly over the epoch.
    """
    placed: list[tuple[float, Piece]] = []
    for source, (lengths, times) in enumerate(zip(seconds, repeats, strict=True)):
        pieces = [Piece(source, shard) for _ in range(int(times)) for shard in rng.permutation(len(lengths)).tolist()]
        seconds_left = times % 1 * lengths.sum()
        for shard in rng.permutation(len(lengths)).tolist() if seconds_left else ():
            if seconds_left > 0:
                pieces.append(Piece(source, shard, min(float(seconds_left / lengths[shard]), 1.0)))
                seconds_left -= lengths[shard]
        placed += zip((np.arange(len(pieces)) + rng.random(len(pieces))) / len(pieces), pieces, strict=True)
    order = [piece for _, piece in sorted(placed)]
    count = math.ceil(len(order) / WINDOW_SHARDS)
    return [order[n * len(order) // count : (n + 1) * len(order) // count] for n in range(count)]


def choose_rows(bins: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose random rows of a shard, `counts[b]` of them from duration bin `b`. `bins` has the bin of each row."""
    order = np.lexsort((rng.random(len(bins)), bins))
    rank = np.arange(len(bins)) - np.searchsorted(bins[order], bins[order])
    return order[rank < counts[bins[order]]]
