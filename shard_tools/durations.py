"""The bins of each shard's histogram of utterance durations.

With these histograms in the manifest, a stream can tell how many batches each shard gives, and jump to any batch,
without opening an index.
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np

# The longest duration in each bin, in seconds: 3% apart, from 10 ms to past 20 minutes. The edges are computed in
# whole milliseconds, so that they are the same on every machine.
EDGES = np.array(list(accumulate(range(400), lambda ms, _: ms + max(ms * 3 // 100, 1), initial=10))) / 1000


def duration_bins(seconds: np.ndarray) -> np.ndarray:
    return np.searchsorted(EDGES, seconds)
