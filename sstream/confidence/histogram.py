"""Histograms of confidences. The shards' histograms add up, so a corpus-wide threshold needs no pass over the words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shard_tools.counts import encode_counts

# Confidences crowd near 1, so the bins are evenly spaced in log-odds.
BINS = 512
_MAX_LOG_ODDS = 16.0
_EDGES = 1 / (1 + np.exp(_MAX_LOG_ODDS * (1 - 2 * np.arange(1, BINS) / BINS)))


def bin_of(confidences: np.ndarray) -> np.ndarray:
    return np.searchsorted(_EDGES, confidences, "right")


def count_confidences(confidences: np.ndarray) -> str:
    """Return the histogram of `confidences` as text for a manifest."""
    return encode_counts(bin_of(confidences))


class Threshold(NamedTuple):
    """A selection that keeps every histogram bin above `bin`, and the share `tie_share` of `bin` itself."""

    bin: int
    tie_share: float

    @classmethod
    def top(cls, counts: np.ndarray, share: float) -> Threshold:
        """Return the threshold that keeps the most confident `share` of the items in the histogram `counts`."""
        wanted = share * counts.sum()
        from_here_up = np.cumsum(counts[::-1])[::-1]
        if wanted <= 0:
            return cls(BINS - 1, 0.0)
        boundary = int(np.flatnonzero(from_here_up >= wanted)[-1])
        return cls(boundary, float(1 - (from_here_up[boundary] - wanted) / counts[boundary]))

    @property
    def confidence(self) -> float:
        """The lowest confidence that can be kept."""
        return float(_EDGES[self.bin - 1]) if self.bin else 0.0

    def keeps(self, confidences: np.ndarray, lots: np.ndarray) -> np.ndarray:
        """Return a mask of the kept items. `lots` has a uniform random number in [0, 1) per item, to break ties."""
        bins = bin_of(confidences)
        return (bins > self.bin) | ((bins == self.bin) & (lots < self.tie_share))
