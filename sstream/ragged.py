"""Lists of unequal lengths, held as one flat array and the offsets at which they start."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Ragged:
    """A sequence of lists, in which list `n` is `values[first[n] : first[n + 1]]`."""

    values: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, column: Any) -> Ragged:
        """Convert an Arrow column of lists. A null becomes an empty list."""
        lists = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return cls(lists.values.to_numpy(), lists.offsets.to_numpy())

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self.first

    def __getitem__(self, number: int) -> np.ndarray:
        return self.values[self.first[number] : self.first[number + 1]]


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Return the start of each list, followed by the end of the last list."""
    result = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=result[1:])
    return result


def group_offsets(groups: np.ndarray, count: int) -> np.ndarray:
    """Return the offsets of `count` lists, given the index of the list to which each item belongs."""
    return offsets(np.bincount(groups, minlength=count))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the concatenation of `range(start, start + length)` for each start and length."""
    first = offsets(lengths)
    return np.arange(first[-1]) + np.repeat(starts - first[:-1], lengths)
