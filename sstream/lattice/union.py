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
    """`word_ids` maps the lattice's words into the common vocabulary. Its frames last `step` common ones."""

    lattice: Lattice
    scales: Scales
    weight: float
    word_ids: np.ndarray
    step: int = 1


def weighted_union(systems: Sequence[System]) -> Lattice:
    """A path's probability is its system's weight times its posterior there. Only words, times and that are kept."""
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
    loose = Lattice(
        source, target, word, costs, np.zeros(len(costs)), offsets(frames), np.zeros(frames.sum(), np.int32)
    )
    union = assemble(loose, end)
    assert union is not None
    return union
