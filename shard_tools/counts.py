"""Histograms as short text for manifests: `BIN:COUNT` for each bin that is not empty."""

import numpy as np


def encode_counts(bins: np.ndarray) -> str:
    """Return the histogram of `bins`, which holds the bin number of each item, as text."""
    return " ".join(f"{number}:{count}" for number, count in zip(*np.unique(bins, return_counts=True), strict=True))


def decode_counts(text: str, size: int) -> np.ndarray:
    """Parse the text that `encode_counts` wrote into an array of `size` counts."""
    pairs = np.array(text.replace(":", " ").split(), np.int64)
    counts = np.zeros(size, np.int64)
    counts[pairs[::2]] = pairs[1::2]
    return counts
