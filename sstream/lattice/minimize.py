"""Minimise a lattice by merging the states that have the same future: the same set of paths to the end."""

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import HASH_FACTOR, Lattice


def merge_equal_futures(lattice: Lattice, identities: np.ndarray) -> Lattice:
    """Merge the states whose outgoing arcs have the same identities and lead to the same merged states.

    `identities` has a number below 2³² for each arc. Arcs with the same identity must have the same word, costs and
    frames.
    """
    representative = _find_representatives(lattice.first_arc(), lattice.target, identities.astype(np.int64))
    survives = representative == np.arange(lattice.states)
    number = np.cumsum(survives) - 1
    arcs = np.flatnonzero(survives[lattice.source])
    return lattice.take(arcs, number[lattice.source[arcs]], number[representative[lattice.target[arcs]]])


@kernel
def _find_representatives(first_arc: np.ndarray, target: np.ndarray, identities: np.ndarray) -> np.ndarray:
    """For each state, find the last state with the same future, judged by a 64-bit hash of its set of arcs."""
    states = len(first_arc) - 1
    representative, by_future = np.empty(states, np.int64), {0: states - 1}
    for state in range(states - 1, -1, -1):
        future = 0
        for arc in range(first_arc[state], first_arc[state + 1]):
            mixed = ((representative[target[arc]] << 32) + identities[arc]) * HASH_FACTOR
            mixed = (mixed ^ mixed >> 32) * HASH_FACTOR
            future += mixed ^ mixed >> 29
        representative[state] = by_future.setdefault(future, state)
    return representative
