"""Paths that a denominator lattice should have and often lacks (Su, Li, Yu and Seide, 2013)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sstream.lattice.lattice import Lattice, assemble
from sstream.lattice.paths import best_costs
from sstream.ragged import offsets, ranges


def add_path(lattice: Lattice, path: Lattice) -> Lattice:
    """`path` is a lattice of one path over the same frames. It is added unless one with its labels is there."""
    frames = ranges(lattice.state_frames()[lattice.source], lattice.arc_frames)
    differences = np.diff(offsets(lattice.labels != path.labels[frames])[lattice.first_label])
    if best_costs(lattice, differences.astype(np.float64))[0][-1] == 0:
        return lattice
    states = np.concatenate([[0], lattice.states + np.arange(path.states - 2), [lattice.states - 1]])
    return _join(lattice, path._replace(source=states[path.source], target=states[path.target]))


def add_silences(
    lattice: Lattice, is_silence: np.ndarray, silences: Callable[[np.ndarray, np.ndarray], Lattice], shortest: int
) -> Lattice:
    """A silence beside each word of a word-aligned lattice, unless it would double one or touch one.

    `is_silence` is by label. `silences(first frames, lengths)` makes their arcs, whose states are filled in here.
    """
    silent = is_silence[lattice.labels[lattice.first_label[:-1]]] & (lattice.word == 0)
    pairs = lattice.source.astype(np.int64) * lattice.states + lattice.target
    touches = np.isin(lattice.source, lattice.target[silent]) | np.isin(lattice.target, lattice.source[silent])
    wanted = (lattice.word > 0) & (lattice.arc_frames >= shortest) & ~touches & ~np.isin(pairs, pairs[silent])
    source, target = np.divmod(np.unique(pairs[wanted]), lattice.states)
    frames = lattice.state_frames()
    return _join(
        lattice, silences(frames[source], frames[target] - frames[source])._replace(source=source, target=target)
    )


def _join(lattice: Lattice, more: Lattice) -> Lattice:
    source, target, word, graph_cost, acoustic_cost = (
        np.append(a, b) for a, b in zip(lattice[:5], more[:5], strict=True)
    )
    first_label = offsets(np.append(lattice.arc_frames, more.arc_frames))
    labels = np.append(lattice.labels, more.labels)
    joined = assemble(Lattice(source, target, word, graph_cost, acoustic_cost, first_label, labels), lattice.states - 1)
    assert joined is not None
    return joined
