"""A decoding graph, laid out for the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shard_tools.errors import InputError
from sstream.fst.fst import Fst, make_arcs
from sstream.kernel import kernel
from sstream.ragged import group_offsets

MAX_ARCS = 2**31 - 1
RELAYS = 2**31  # a flag that is added to an arc's target if epsilon arcs leave the target state

ARC = np.dtype([("target", "u4"), ("cost", "f4"), ("pdf", "u4")], align=True)


@dataclass(frozen=True, eq=False)
class Graph:
    """A decoding graph, such as HCLG, whose start is state 0.

    State `s` has epsilon arcs from `first[2s]`, then emitting arcs from `first[2s + 1]` up to `first[2s + 2]`. `arcs`
    holds only the fields that the search reads. The arcs' `label` and `word` are separate arrays, because they are
    needed only for the few arcs that end up in a lattice.
    """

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
        arcs = make_arcs(source, self.arcs["target"] % RELAYS, self.label, self.word, self.arcs["cost"])
        return Fst(0, arcs, self.final)


def compile_graph(fst: Fst, pdf_of_label: np.ndarray, words: tuple[str, ...] = ()) -> Graph:
    """Lay out a transducer for the search.

    Unreachable states are dropped, and the other states are renumbered so that neighbours lie together in memory.
    """
    if len(fst.arcs) > MAX_ARCS:
        raise InputError(f"the graph is past the limit of {MAX_ARCS:,} arcs")
    table = fst.arcs[np.argsort(fst.arcs["source"], kind="stable")]
    number = _number_depth_first(group_offsets(table["source"], fst.states), table["target"].copy(), fst.start)
    final = np.empty(number.max() + 1, np.float32)
    final[number[number >= 0]] = fst.final[number >= 0]
    table = table[number[table["source"]] >= 0]
    group = 2 * number[table["source"]] + (table["ilabel"] > 0)
    table = table[np.argsort(group, kind="stable")]
    first = group_offsets(group, 2 * len(final)).astype(np.uint32)
    arcs, target = np.empty(len(table), ARC), number[table["target"]]
    arcs["target"] = target + RELAYS * (first[1::2] > first[:-1:2])[target]
    arcs["cost"], arcs["pdf"] = table["cost"], pdf_of_label[table["ilabel"]]
    return Graph(first, arcs, table["ilabel"].copy(), table["olabel"].copy(), final, int(pdf_of_label.max()) + 1, words)


@kernel
def _number_depth_first(first_arc: np.ndarray, target: np.ndarray, start: int) -> np.ndarray:
    """Return each state's number in a depth-first walk from `start`, or -1 for an unreachable state."""
    number, stack = np.full(len(first_arc) - 1, -1), np.empty(len(first_arc), np.int64)
    number[start], stack[0], numbered, height = 0, start, 1, 1
    while height:
        height -= 1
        state = stack[height]
        for following in target[first_arc[state] : first_arc[state + 1]]:
            if number[following] < 0:
                number[following], stack[height] = numbered, following
                numbered, height = numbered + 1, height + 1
    return number
