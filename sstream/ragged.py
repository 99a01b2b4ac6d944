"""Lists of unequal lengths, held as one flat array and the offsets at which they start."""

import numpy as np


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where each list starts, and last where the final one ends."""
    result = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=result[1:])
    return result


def group_offsets(groups: np.ndarray, count: int) -> np.ndarray:
    """The offsets of `count` lists, given the list to which each item belongs."""
    return offsets(np.bincount(groups, minlength=count))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of `range(start, start + length)` for each pair."""
    first = offsets(lengths)
    return np.arange(first[-1]) + np.repeat(starts - first[:-1], lengths)
