"""The shards of an epoch, as a pure function of their counts and a random generator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WINDOW_SHARDS = 64


class Piece(NamedTuple):
    """A shard of a source, or the share `keep` of it."""

    source: int
    shard: int
    keep: float = 1.0

    def counts(self, whole: np.ndarray) -> np.ndarray:
        """How many utterances it takes from each duration bin."""
        return whole if self.keep == 1 else np.diff(np.rint(np.cumsum(whole) * self.keep), prepend=0).astype(np.int64)


def epoch_windows(
    seconds: Sequence[np.ndarray], repeats: Sequence[float], rng: np.random.Generator
) -> list[list[Piece]]:
    """Groups of shards, whose utterances are shuffled together. Each source is spread evenly over the whole.

    `seconds` has the length of each shard of each source.
    """
    placed: list[tuple[float, Piece]] = []
    for source, (lengths, times) in enumerate(zip(seconds, repeats, strict=True)):
        pieces = [Piece(source, shard) for _ in range(int(times)) for shard in rng.permutation(len(lengths)).tolist()]
        left = times % 1 * lengths.sum()
        for shard in rng.permutation(len(lengths)).tolist() if left else ():
            if left > 0:
                pieces.append(Piece(source, shard, min(float(left / lengths[shard]), 1.0)))
                left -= lengths[shard]
        placed += zip((np.arange(len(pieces)) + rng.random(len(pieces))) / len(pieces), pieces, strict=True)
    order = [piece for _, piece in sorted(placed)]
    count = math.ceil(len(order) / WINDOW_SHARDS)
    return [order[n * len(order) // count : (n + 1) * len(order) // count] for n in range(count)]


def choose_rows(bins: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random rows of a shard, `counts[b]` of them from those in bin `b`."""
    order = np.lexsort((rng.random(len(bins)), bins))
    rank = np.arange(len(bins)) - np.searchsorted(bins[order], bins[order])
    return order[rank < counts[bins[order]]]
