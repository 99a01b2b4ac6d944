"""A decoding graph, laid out for the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shard_tools.errors import InputError
from sstream.lang.fst import Fst, make_arcs
from sstream.ragged import group_offsets

MAX_ARCS = 2**31 - 1
MAX_PDFS = 2**16

# All that the search reads of an arc. `relays` tells whether epsilon arcs leave the target.
ARC = np.dtype([("target", "u4"), ("cost", "f4"), ("pdf", "u2"), ("relays", "u2")])


@dataclass(frozen=True, eq=False)
class Graph:
    """State `s` has epsilon arcs from `first[2s]`, then emitting arcs from `first[2s + 1]` up to `first[2s + 2]`.

    `label` and `word` belong to the arcs, and stand apart because only the few that survive need them.
    """

    start: int
    first: np.ndarray
    arcs: np.ndarray
    label: np.ndarray
    word: np.ndarray
    final: np.ndarray
    pdfs: int
    words: tuple[str, ...]

    @property
    def states(self) -> int:
        return len(self.final)

    def to_fst(self) -> Fst:
        source = np.repeat(np.arange(self.states), np.diff(self.first[::2]))
        return Fst(
            self.start, make_arcs(source, self.arcs["target"], self.label, self.word, self.arcs["cost"]), self.final
        )


def compile_graph(fst: Fst, pdf_of_label: np.ndarray, words: tuple[str, ...] = ()) -> Graph:
    pdfs = int(pdf_of_label.max()) + 1
    if len(fst.arcs) > MAX_ARCS or pdfs > MAX_PDFS:
        raise InputError(f"the graph is past the limit of {MAX_ARCS:,} arcs and {MAX_PDFS:,} tied states")
    group = 2 * fst.arcs["source"].astype(np.int64) + (fst.arcs["ilabel"] > 0)
    table = fst.arcs[np.argsort(group, kind="stable")]
    first = group_offsets(group, 2 * fst.states).astype(np.uint32)
    arcs = np.empty(len(table), ARC)
    arcs["target"], arcs["cost"], arcs["pdf"] = table["target"], table["cost"], pdf_of_label[table["ilabel"]]
    arcs["relays"] = (first[1::2] > first[:-1:2])[table["target"]]
    return Graph(fst.start, first, arcs, table["ilabel"].copy(), table["olabel"].copy(), fst.final, pdfs, words)
