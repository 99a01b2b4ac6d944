"""Pruned rescoring with a language model whose state is a vector.

Every history has its own vector, so the exact result is a tree of all paths. Two things keep it small. Histories
that reach a lattice state with the same last few words are merged into the best of them. And a history is dropped
when its cost so far, plus the old cost of the rest, is a beam behind another that spans the same frame.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from sstream.lang.ngram import END_ID
from sstream.lattice.lattice import Lattice, Scales, order_arcs
from sstream.lattice.paths import ROUNDING, best_costs
from sstream.ragged import ranges


class RecurrentLm(Protocol):
    def initial_state(self) -> np.ndarray: ...

    def advance(self, states: np.ndarray, words: np.ndarray) -> np.ndarray: ...

    def costs(self, states: np.ndarray, words: np.ndarray) -> np.ndarray: ...


class Interpolation(NamedTuple):
    """`lm` gets the share `weight` of the language model costs. `ids` are its ids of the lattice's words."""

    lm: RecurrentLm
    ids: np.ndarray
    weight: float
    merge_words: int = 3


class _Arrivals(NamedTuple):
    """Arcs of the result whose targets are not decided yet. `vector` is the history's before the arc's word."""

    number: np.ndarray
    arc: np.ndarray
    cost: np.ndarray
    recent: np.ndarray
    vector: np.ndarray

    def take(self, chosen: np.ndarray) -> _Arrivals:
        return _Arrivals(*(column[chosen] for column in self))


def interpolate(lattice: Lattice, old_costs: np.ndarray, new: Interpolation, scales: Scales, beam: float) -> Lattice:
    """`old_costs` is the part of each arc's graph cost that the present language model gave."""
    costs = lattice.costs(scales)
    first_arc = lattice.first_arc()
    frames = lattice.state_frames()
    backward = best_costs(lattice, costs)[1]
    level = _levels(lattice)
    last = lattice.states - 1
    best_outlook = np.full(frames[-1] + 1, np.inf)
    made, merges = [], []
    arc_count = state_count = 0

    # The histories that go on in this round: their lattice states, costs, last words and vectors.
    at = np.zeros(1, np.int64)
    so_far = np.zeros(1)
    recent = np.zeros((1, new.merge_words), np.int64)
    vectors = new.lm.initial_state()[None]
    waiting: _Arrivals | None = None
    for depth in range(1, level[last] + 1):
        degrees = first_arc[at + 1] - first_arc[at]
        arc, origin = ranges(first_arc[at], degrees), np.repeat(np.arange(len(at)), degrees)
        change = new.weight * (
            _arc_costs(new, vectors[origin], lattice.word[arc], lattice.target[arc] == last) - old_costs[arc]
        )
        cost = so_far[origin] + costs[arc] + scales.graph * change
        word = lattice.word[arc, None]
        spans = lattice.arc_frames[arc]
        outlook = np.repeat(cost + backward[lattice.target[arc]], spans)
        np.minimum.at(best_outlook, ranges(frames[at[origin]] + 1, spans), outlook)
        shifted = np.where(word > 0, np.hstack([recent[origin, 1:], word]), recent[origin])
        fresh = _Arrivals(arc_count + np.arange(len(arc)), arc, cost, shifted, vectors[origin])
        waiting = fresh if waiting is None else _Arrivals(*map(np.concatenate, zip(waiting, fresh, strict=True)))
        made.append((state_count + origin, arc, change))
        arc_count, state_count = arc_count + len(arc), state_count + len(at)

        state = lattice.target[waiting.arc]
        alive = waiting.cost + backward[state] <= best_outlook[frames[state]] + beam + ROUNDING
        alive |= lattice.arc_frames[waiting.arc] == 0  # it spans no frame, so it has no rival
        due = waiting.take(alive & (level[state] == depth))
        waiting = waiting.take(alive & (level[state] > depth))
        due = due.take(np.argsort(due.cost, kind="stable"))
        state = lattice.target[due.arc]
        keys = np.column_stack([state, due.recent * (state != last)[:, None]])
        _, winners, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        merges.append((due.number, state_count + merged))
        at, so_far, recent = state[winners], due.cost[winners], due.recent[winners]
        vectors = _advance(new, due.vector[winners], lattice.word[due.arc[winners]])

    numbers, target = map(np.concatenate, zip(*merges, strict=True))
    source, arc, change = (np.concatenate(column)[numbers] for column in zip(*made, strict=True))
    order, source, target = order_arcs(source, target, end=state_count)
    result = lattice.take(arc[order], source, target)
    return result._replace(graph_cost=(result.graph_cost + change[order]).astype(np.float32))


def _levels(lattice: Lattice) -> np.ndarray:
    """The most arcs on any path to each state. States of one level are independent, and make one batch."""
    return -best_costs(lattice, np.full(lattice.arcs, -1.0))[0].astype(np.int64)


def _advance(new: Interpolation, vectors: np.ndarray, words: np.ndarray) -> np.ndarray:
    vectors, spoken = vectors.copy(), words > 0
    if spoken.any():
        vectors[spoken] = new.lm.advance(vectors[spoken], new.ids[words[spoken]])
    return vectors


def _arc_costs(new: Interpolation, vectors: np.ndarray, words: np.ndarray, ends: np.ndarray) -> np.ndarray:
    costs, spoken = np.zeros(len(words)), words > 0
    if spoken.any():
        costs[spoken] = new.lm.costs(vectors[spoken], new.ids[words[spoken]])
    if ends.any():
        costs[ends] += new.lm.costs(_advance(new, vectors[ends], words[ends]), np.full(ends.sum(), END_ID))
    return costs
