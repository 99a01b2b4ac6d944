"""The denominator graph of LF-MMI."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sstream.ragged import group_offsets

_ARC = np.dtype([("other", "u4"), ("pdf", "u4"), ("probability", "f4")], align=True)


@dataclass(frozen=True, eq=False)
class DenominatorGraph:
    """An HMM as parallel arrays of arcs, each of which emits one pdf. `initial` has each state's probability."""

    source: np.ndarray
    target: np.ndarray
    pdf: np.ndarray
    probability: np.ndarray
    initial: np.ndarray

    @cached_property
    def tables(self) -> tuple[np.ndarray, ...]:
        """The graph for the kernel: offsets and arcs into each state, offsets and arcs out of each, and `initial`."""
        tables = []
        for own, other in (self.target, self.source), (self.source, self.target):
            order, arcs = np.lexsort((other, own)), np.empty(len(own), _ARC)
            arcs["other"] = other[order]
            arcs["pdf"] = self.pdf[order]
            arcs["probability"] = self.probability[order]
            tables += [group_offsets(own, len(self.initial)).astype(np.uint64), arcs]
        return *tables, self.initial.astype(np.float32)
