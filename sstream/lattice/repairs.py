"""Paths that a denominator lattice should have and often lacks (Su, Li, Yu and Seide, 2013)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sstream.lattice.lattice import Lattice, assemble
from sstream.lattice.paths import best_costs
from sstream.ragged import offsets


def add_path(lattice: Lattice, path: Lattice) -> Lattice:
    """Add `path`, a linear lattice over the same frames, unless the lattice has a path with the same labels."""
    differences = np.diff(offsets(lattice.labels != path.labels[lattice.label_frames()])[lattice.first_label])
    if best_costs(lattice, differences.astype(np.float64))[0][-1] == 0:
        return lattice
    states = np.concatenate([[0], lattice.states + np.arange(path.states - 2), [lattice.states - 1]])
    return _join(lattice, path._replace(source=states[path.source], target=states[path.target]))


def add_silences(
    lattice: Lattice, is_silence: np.ndarray, make_silences: Callable[[np.ndarray, np.ndarray], Lattice], shortest: int
) -> Lattice:
    """Add a silence arc parallel to each word of at least `shortest` frames in a word-aligned lattice.

    No silence is added where it would duplicate or adjoin an existing silence. `is_silence` is indexed by label.
    `make_silences(first frames, lengths)` makes the new arcs, whose states are filled in here.
    """
    silent = is_silence[lattice.labels[lattice.first_label[:-1]]] & (lattice.word == 0)
    pairs = lattice.source.astype(np.int64) * lattice.states + lattice.target
    touches = np.isin(lattice.source, lattice.target[silent]) | np.isin(lattice.target, lattice.source[silent])
    wanted = (lattice.word > 0) & (lattice.arc_frames >= shortest) & ~touches & ~np.isin(pairs, pairs[silent])
    source, target = np.divmod(np.unique(pairs[wanted]), lattice.states)
    frames = lattice.state_frames()
    silences = make_silences(frames[source], frames[target] - frames[source])
    return _join(lattice, silences._replace(source=source, target=target))


def _join(lattice: Lattice, more: Lattice) -> Lattice:
    """Add the arcs of `more`, which uses the state numbers of `lattice`, and sort the result."""
    arc_columns = map(np.append, lattice[:5], more[:5])
    first_label = offsets(np.append(lattice.arc_frames, more.arc_frames))
    labels = np.append(lattice.labels, more.labels)
    joined = assemble(Lattice._make((*arc_columns, first_label, labels)), lattice.states - 1)
    assert joined is not None
    return joined
