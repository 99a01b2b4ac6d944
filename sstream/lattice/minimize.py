"""Merge the states of a lattice from which the same things follow."""

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice

_MIX_FACTOR = 0x2545F4914F6CDD1D


def merge_equal_futures(lattice: Lattice, identities: np.ndarray) -> Lattice:
    """Arcs with the same identity, a number below 2³², must have the same word, costs and frames."""
    heir = _find_heirs(lattice.first_arc(), lattice.target, identities.astype(np.int64))
    survives = heir == np.arange(lattice.states)
    number = np.cumsum(survives) - 1
    arcs = np.flatnonzero(survives[lattice.source])
    return lattice.take(arcs, number[lattice.source[arcs]], number[heir[lattice.target[arcs]]])


@kernel
def _find_heirs(first_arc: np.ndarray, target: np.ndarray, identities: np.ndarray) -> np.ndarray:
    """For each state, the last one with the same future, judged by a 64-bit hash of its set of arcs."""
    states = len(first_arc) - 1
    heir, by_future = np.empty(states, np.int64), {0: states - 1}
    for state in range(states - 1, -1, -1):
        future = 0
        for arc in range(first_arc[state], first_arc[state + 1]):
            mixed = ((heir[target[arc]] << 32) + identities[arc]) * _MIX_FACTOR
            mixed = (mixed ^ mixed >> 32) * _MIX_FACTOR
            future += mixed ^ mixed >> 29
        if future not in by_future:
            by_future[future] = state
        heir[state] = by_future[future]
    return heir
