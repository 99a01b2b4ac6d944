"""Pruned rescoring with a language model whose state is a vector.

Every history has its own vector, so the exact result is a tree of all paths. Two approximations keep the result small.
Histories that reach a lattice state with the same last few words are merged into the best of them. A history is dropped
when its cost so far, plus the old cost to the end, is more than a beam above the same total for another history that
spans the same frame.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from sstream.lang.ngrams.model import END_ID
from sstream.lattice.lattice import Lattice, Scales, order_arcs
from sstream.lattice.paths import ROUNDING, best_costs
from sstream.ragged import ranges


class RecurrentLm(Protocol):
    def initial_state(self) -> np.ndarray:
        """Return the state vector at the start of a sentence."""

    def advance(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Return the state vector that follows each row of `states` and its word."""

    def costs(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Return the negated log-probability of each word, given its row of `states`."""


class Interpolation(NamedTuple):
    """The neural language model `lm`, and its share `weight` of the interpolated language model cost.

    `ids` maps the lattice's word ids to those of `lm`. Histories are merged if their last `merge_words` words agree.
    """

    lm: RecurrentLm
    ids: np.ndarray
    weight: float
    merge_words: int = 3


class _Arrivals(NamedTuple):
    """Arcs of the result whose target states are not decided yet.

    `number` is the arc's index in the result, and `arc` the input arc that it copies. `cost` and `last_words` describe
    the history after the arc, and `vector` is the language model's state before the arc's word.
    """

    number: np.ndarray
    arc: np.ndarray
    cost: np.ndarray
    last_words: np.ndarray
    vector: np.ndarray

    def take(self, chosen: np.ndarray) -> _Arrivals:
        return _Arrivals(*(column[chosen] for column in self))


def interpolate(lattice: Lattice, old_costs: np.ndarray, new: Interpolation, scales: Scales, beam: float) -> Lattice:
    """Rescore a lattice by interpolating its language model costs with those of `new.lm`.

    `old_costs` is the part of each arc's graph cost that the lattice's present language model gave.
    """
    costs = lattice.costs(scales)
    first_arc = lattice.first_arc()
    frames = lattice.state_frames()
    backward = best_costs(lattice, costs)[1]
    level = _levels(lattice)
    last = lattice.states - 1
    best_total = np.full(frames[-1] + 1, np.inf)
    new_arcs, merges = [], []
    arc_count = state_count = 0

    # The histories that this round extends.
    states = np.zeros(1, np.int64)
    forward_cost = np.zeros(1)
    last_words = np.zeros((1, new.merge_words), np.int64)
    vectors = new.lm.initial_state()[None]
    waiting: _Arrivals | None = None
    for depth in range(1, level[last] + 1):
        degrees = first_arc[states + 1] - first_arc[states]
        arc, origin = ranges(first_arc[states], degrees), np.repeat(np.arange(len(states)), degrees)
        new_costs = _arc_costs(new, vectors[origin], lattice.word[arc], lattice.target[arc] == last)
        change = new.weight * (new_costs - old_costs[arc])
        cost = forward_cost[origin] + costs[arc] + scales.graph * change
        word = lattice.word[arc, None]
        spans = lattice.arc_frames[arc]
        total = np.repeat(cost + backward[lattice.target[arc]], spans)
        np.minimum.at(best_total, ranges(frames[states[origin]] + 1, spans), total)
        shifted = np.where(word > 0, np.hstack([last_words[origin, 1:], word]), last_words[origin])
        fresh = _Arrivals(arc_count + np.arange(len(arc)), arc, cost, shifted, vectors[origin])
        waiting = fresh if waiting is None else _Arrivals(*map(np.concatenate, zip(waiting, fresh, strict=True)))
        new_arcs.append((state_count + origin, arc, change))
        arc_count, state_count = arc_count + len(arc), state_count + len(states)

        state = lattice.target[waiting.arc]
        alive = waiting.cost + backward[state] <= best_total[frames[state]] + beam + ROUNDING
        alive |= lattice.arc_frames[waiting.arc] == 0  # An arc without frames has nothing to be compared with.
        arrived = waiting.take(alive & (level[state] == depth))
        waiting = waiting.take(alive & (level[state] > depth))
        arrived = arrived.take(np.argsort(arrived.cost, kind="stable"))
        state = lattice.target[arrived.arc]
        keys = np.column_stack([state, np.where(state[:, None] == last, 0, arrived.last_words)])
        _, winners, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        merges.append((arrived.number, state_count + merged))
        states, forward_cost, last_words = state[winners], arrived.cost[winners], arrived.last_words[winners]
        vectors = _advance(new, arrived.vector[winners], lattice.word[arrived.arc[winners]])

    numbers, target = map(np.concatenate, zip(*merges, strict=True))
    source, arc, change = (np.concatenate(column)[numbers] for column in zip(*new_arcs, strict=True))
    order, source, target = order_arcs(source, target, end=state_count)
    result = lattice.take(arc[order], source, target)
    return result._replace(graph_cost=(result.graph_cost + change[order]).astype(np.float32))


def _levels(lattice: Lattice) -> np.ndarray:
    """Return the most arcs on any path to each state. States of one level are independent, and make one batch."""
    return -best_costs(lattice, np.full(lattice.arcs, -1.0))[0].astype(np.int64)


def _advance(new: Interpolation, vectors: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Advance each state vector by its word. Word 0 leaves a vector unchanged."""
    vectors, spoken = vectors.copy(), words > 0
    if spoken.any():
        vectors[spoken] = new.lm.advance(vectors[spoken], new.ids[words[spoken]])
    return vectors


def _arc_costs(new: Interpolation, vectors: np.ndarray, words: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the neural cost of each arc's word, plus the end-of-sentence cost where `ends` is true."""
    costs, spoken = np.zeros(len(words)), words > 0
    if spoken.any():
        costs[spoken] = new.lm.costs(vectors[spoken], new.ids[words[spoken]])
    if ends.any():
        costs[ends] += new.lm.costs(_advance(new, vectors[ends], words[ends]), np.full(ends.sum(), END_ID))
    return costs
