"""Exact n-gram costs on a lattice's arcs, and the replacement of one language model by another.

A decoding graph backs off by epsilon arcs, so it may back off even where the n-gram exists, if that is cheaper in the
end. To subtract such a model's costs exactly, a path is followed in all the model states that it could be in. These are
the states on the back-off chain of its true state, each with its cost above the cheapest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sstream.kernel import int64, kernel, read_only
from sstream.lang.ngrams.arpa import MAX_ORDER
from sstream.lang.ngrams.model import END_ID, START_ID, Automaton, NgramModel, advance, find_arc
from sstream.lattice.lattice import HASH_FACTOR, Lattice, order_arcs

_RESOLUTION = 1 / 1024


class WordScorer(NamedTuple):
    """An n-gram model prepared for a lattice's vocabulary. `ids` maps the lattice's word ids to the model's.

    A word costs `floor` if the model has neither its unigram nor `<unk>`. With `as_in_graph`, a path may back off
    wherever that is cheaper, as it does in a decoding graph.
    """

    automaton: Automaton
    start: int
    ids: np.ndarray
    floor: float
    as_in_graph: bool

    @classmethod
    def for_words(cls, lm: NgramModel, words: Sequence[str], as_in_graph: bool = False) -> WordScorer:
        costs = np.delete(lm.unigram_costs(), START_ID)
        automaton = Automaton(*map(read_only, lm.automaton))
        return cls(automaton, lm.start, lm.ids(words), float(costs[costs < 200].max()), as_in_graph)


def expand(lattice: Lattice, lm: WordScorer, max_arcs: int) -> tuple[Lattice, np.ndarray] | None:
    """Split states until each arc has a single cost under `lm`. The paths stay the same.

    Returns the new lattice and its arcs' language model costs, or None if it would have more than `max_arcs` arcs.
    """
    rows, costs, fits = _expand(lattice.first_arc(), lattice.target, lattice.word, lm, max_arcs)
    if not fits:
        return None
    order, source, target = order_arcs(rows[:, 0], rows[:, 1], end=1)
    return lattice.take(rows[order, 2], source, target), costs[order]


def replace_lm(lattice: Lattice, old: WordScorer, new: WordScorer, max_arcs: int) -> Lattice | None:
    """Subtract the costs of `old` from the graph costs, and add the costs of `new`.

    Returns None if the result would have more than `max_arcs` arcs.
    """
    for lm, sign in (old, -1), (new, 1):
        if (expanded := expand(lattice, lm, max_arcs)) is None:
            return None
        lattice, costs = expanded
        lattice = lattice._replace(graph_cost=(lattice.graph_cost + sign * costs).astype(np.float32))
    return lattice


@kernel
def _expand(
    first_arc: np.ndarray, target: np.ndarray, word: np.ndarray, lm: WordScorer, max_arcs: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Compose a lattice with `lm`. Returns rows of (source, target, input arc), their costs, and whether all fitted.

    The result starts in state 0 and ends in state 1. Each of its states stands for a lattice state, a model state, and
    a row of `chains` with the costs along the model state's back-off chain.
    """
    last = len(first_arc) - 2
    states, state_ids = [(0, lm.start), (last, 0)], {(last, 0): 1}
    chains = np.full((64, MAX_ORDER), np.inf)
    after, scratch = np.empty(MAX_ORDER), np.empty(MAX_ORDER)
    chains[0, 0] = 0
    rows, costs = np.empty((256, 3), np.int32), np.empty(256)
    done = count = 0
    while done < len(states) and count <= max_arcs:
        state, history = states[done]
        for arc in range(first_arc[state], first_arc[state + 1]):
            following, cost, key = history, 0.0, 0
            for depth in range(MAX_ORDER):
                after[depth] = chains[done, depth]
            if word[arc]:
                following, cost = _step(lm, history, int64(lm.ids[word[arc]]), after, scratch)
            if target[arc] == last:
                cost += _step(lm, following, END_ID, after, scratch)[1]
            else:
                key = following
                for depth in range(MAX_ORDER if lm.as_in_graph else 0):
                    key = key * HASH_FACTOR + round(min(after[depth], 1e6) / _RESOLUTION)
            state_key = (int64(target[arc]), key)
            if state_key not in state_ids:
                state_ids[state_key] = len(states)
                if len(states) == len(chains):
                    chains = np.concatenate((chains, chains))
                for depth in range(MAX_ORDER):
                    chains[len(states), depth] = after[depth]
                states.append((state_key[0], following))
            if count == len(rows):
                rows, costs = np.concatenate((rows, rows)), np.concatenate((costs, costs))
            rows[count, 0], rows[count, 1], rows[count, 2] = done, state_ids[state_key], arc
            costs[count] = cost
            count += 1
        done += 1
    return rows[:count], costs[:count], count <= max_arcs


@kernel
def _step(lm: WordScorer, state: int, word: int, chain: np.ndarray, scratch: np.ndarray) -> tuple[int, float]:
    """Return the model's true state after `word`, and the word's cost. With `lm.as_in_graph`, also update `chain`."""
    automaton = lm.automaton
    following, cost = advance(automaton, state, word)
    if cost == np.inf:
        chain[:], chain[0] = np.inf, 0
        return 0, lm.floor
    if not lm.as_in_graph:
        return following, cost
    scratch[:], cost, reach = np.inf, np.inf, np.inf
    for depth in range(MAX_ORDER):
        reach = min(reach, chain[depth])
        arc = find_arc(automaton, state, word)
        if arc >= 0:
            landing, landing_depth = following, 0
            while landing != automaton.target[arc] and landing:
                landing, landing_depth = int64(automaton.backoff_state[landing]), landing_depth + 1
            scratch[landing_depth] = min(scratch[landing_depth], reach + automaton.cost[arc])
            cost = min(cost, scratch[landing_depth])
        if state == 0:
            break
        state, reach = int64(automaton.backoff_state[state]), reach + automaton.backoff_cost[state]
    # Each entry becomes the lowest cost of its state, back-offs included, so that equivalent chains are equal.
    landing, reach = following, np.inf
    for depth in range(MAX_ORDER):
        chain[depth] = reach = min(reach, scratch[depth] - cost)
        reach += automaton.backoff_cost[landing] if landing else np.inf
        landing = int64(automaton.backoff_state[landing])
    return following, cost
