"""Viterbi on a lattice: best costs, the best path, and beam pruning."""

from __future__ import annotations

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice, Scales, order_arcs

ROUNDING = 1e-4  # allowed on top of every beam, so that a beam of 0 keeps the best path
_TIE_BREAK = 1e-5


def best_costs(lattice: Lattice, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays: each state's lowest cost from the start, and each state's lowest cost to the end."""
    return _best_costs(lattice.source, lattice.target, costs, lattice.states)


def best_path(lattice: Lattice, scales: Scales) -> Lattice:
    """Return the best path as a linear lattice."""
    arcs = best_arcs(lattice, lattice.costs(scales))
    return lattice.take(arcs, np.arange(len(arcs)), np.arange(1, len(arcs) + 1))


def best_arcs(lattice: Lattice, costs: np.ndarray, last_of_ties: bool = False) -> np.ndarray:
    """Return the indices of the arcs on the best path.

    Ties, as between homophones, go to the word that comes first in the vocabulary, or last with `last_of_ties`.
    """
    costs = costs + (-_TIE_BREAK if last_of_ties else _TIE_BREAK) * lattice.word / (lattice.word.max() + 1)
    return _trace(lattice.first_arc(), lattice.target, costs + best_costs(lattice, costs)[1][lattice.target])


def prune(lattice: Lattice, scales: Scales, beam: float) -> Lattice:
    """Keep the arcs that lie on a path within `beam` of the best."""
    costs = lattice.costs(scales)
    forward, backward = best_costs(lattice, costs)
    arcs = np.flatnonzero(forward[lattice.source] + costs + backward[lattice.target] <= backward[0] + beam + ROUNDING)
    if len(arcs) == lattice.arcs:
        return lattice
    order, source, target = order_arcs(lattice.source[arcs], lattice.target[arcs], lattice.states - 1)
    return lattice.take(arcs[order], source, target)


@kernel
def _best_costs(
    source: np.ndarray, target: np.ndarray, costs: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray]:
    forward, backward = np.full(states, np.inf), np.full(states, np.inf)
    forward[0] = backward[-1] = 0
    for arc in range(len(source)):
        forward[target[arc]] = min(forward[target[arc]], forward[source[arc]] + costs[arc])
    for arc in range(len(source) - 1, -1, -1):
        backward[source[arc]] = min(backward[source[arc]], backward[target[arc]] + costs[arc])
    return forward, backward


@kernel
def _trace(first_arc: np.ndarray, target: np.ndarray, onward_costs: np.ndarray) -> np.ndarray:
    """Walk from state 0 to the end, always taking the arc with the lowest cost to the end."""
    path = np.empty(len(first_arc), np.int64)
    state = length = 0
    while first_arc[state] < first_arc[state + 1]:
        best = first_arc[state]
        for arc in range(best + 1, first_arc[state + 1]):
            if onward_costs[arc] < onward_costs[best]:
                best = arc
        path[length], state = best, target[best]
        length += 1
    return path[:length]
