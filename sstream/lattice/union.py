"""The weighted union of several recognisers' lattices, for system combination."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sstream.lattice.lattice import Lattice, Scales, assemble
from sstream.lattice.posteriors import forward_backward
from sstream.ragged import offsets


class System(NamedTuple):
    """One recogniser's lattice for an utterance, and its weight in the combination.

    `word_ids` maps the lattice's words into the common vocabulary. One of its frames lasts `step` common frames.
    """

    lattice: Lattice
    scales: Scales
    weight: float
    word_ids: np.ndarray
    step: int = 1


def weighted_union(systems: Sequence[System]) -> Lattice:
    """Join the lattices so that a path's probability is its system's weight times its posterior in that system.

    Only the words, their times and this probability are kept.
    """
    end = sum(system.lattice.states - 2 for system in systems) + 1
    first_state = 0
    parts = []
    for lattice, scales, weight, word_ids, step in systems:
        costs = lattice.costs(scales)
        costs[lattice.source == 0] += forward_backward(lattice, costs)[1][0] - math.log(weight)
        source = np.where(lattice.source == 0, 0, lattice.source + first_state)
        target = np.where(lattice.target == lattice.states - 1, end, lattice.target + first_state)
        parts.append((source, target, word_ids[lattice.word], costs, step * lattice.arc_frames))
        first_state += lattice.states - 2
    source, target, word, costs, frames = map(np.concatenate, zip(*parts, strict=True))
    acoustic_costs, labels = np.zeros(len(costs)), np.zeros(frames.sum(), np.int32)
    union = assemble(Lattice(source, target, word, costs, acoustic_costs, offsets(frames), labels), end)
    assert union is not None
    return union
