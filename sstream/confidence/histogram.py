"""Histograms of confidences. Those of shards add up, so a corpus-wide threshold needs no pass over the words."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# Confidences crowd near 1, so the bins are even in log-odds.
BINS = 512
_MAX_LOG_ODDS = 16.0


def bin_of(confidences: np.ndarray) -> np.ndarray:
    clipped = np.clip(np.asarray(confidences, np.float64), 1e-12, 1 - 1e-12)
    position = (np.log(clipped / (1 - clipped)) + _MAX_LOG_ODDS) / (2 * _MAX_LOG_ODDS)
    return np.clip((position * BINS).astype(np.int64), 0, BINS - 1)


def count_confidences(confidences: np.ndarray) -> dict[str, int]:
    """The counts of the bins that are not empty, as JSON holds them."""
    bins, counts = np.unique(bin_of(confidences), return_counts=True)
    return dict(zip(map(str, bins), counts.tolist(), strict=True))


def merge_counts(histograms: Iterable[dict[str, int]]) -> np.ndarray:
    total = np.zeros(BINS, np.int64)
    for histogram in histograms:
        for number, count in histogram.items():
            total[int(number)] += count
    return total


class Threshold(NamedTuple):
    """Keeps every bin above `bin`, and the share `tie_share` of that bin."""

    bin: int
    tie_share: float

    @classmethod
    def top(cls, counts: np.ndarray, share: float) -> Threshold:
        wanted = share * counts.sum()
        from_here_up = np.cumsum(counts[::-1])[::-1]
        if wanted <= 0:
            return cls(BINS - 1, 0.0)
        boundary = int(np.flatnonzero(from_here_up >= wanted)[-1])
        return cls(boundary, float(1 - (from_here_up[boundary] - wanted) / counts[boundary]))

    @property
    def confidence(self) -> float:
        """The lowest confidence that can be kept."""
        return float(1 / (1 + np.exp(_MAX_LOG_ODDS * (1 - 2 * self.bin / BINS))))

    def keeps(self, confidences: np.ndarray, lots: np.ndarray) -> np.ndarray:
        """`lots` are uniform in [0, 1), and break the ties."""
        bins = bin_of(confidences)
        return (bins > self.bin) | ((bins == self.bin) & (lots < self.tie_share))
