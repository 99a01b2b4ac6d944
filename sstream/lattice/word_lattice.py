"""From the search's trellis, or any other lattice, to a determinised and word-aligned one."""

from __future__ import annotations

import numpy as np

from sstream.lattice.determinize import determinize
from sstream.lattice.lattice import Lattice, Scales, assemble
from sstream.lattice.paths import best_path
from sstream.lattice.word_alignment import END, Boundaries, cut_into_words

MAX_ARCS_PER_FRAME = 200
_MIN_FRAMES_FOR_CAP = 500
_TIGHTENING = 0.75
_NARROWEST_BEAM = 0.1
_WIDEST_RETRY = 20.0


def word_lattice(
    lattice: Lattice,
    boundaries: Boundaries,
    scales: Scales,
    beam: float,
    by_phones: bool = False,
    max_arcs: int | None = None,
) -> tuple[Lattice, float]:
    """One path for each word sequence within `beam`, or with `by_phones` for each pronunciation of each.

    Noise can make the result explode. Past `max_arcs` the beam is tightened, so the one used is returned too.
    """
    max_arcs = max_arcs or MAX_ARCS_PER_FRAME * max(int(lattice.state_frames()[-1]), _MIN_FRAMES_FOR_CAP)
    while (result := _attempt(lattice, boundaries, scales, beam, by_phones, max_arcs)) is None:
        beam = min(beam * _TIGHTENING, _WIDEST_RETRY)
        if beam < _NARROWEST_BEAM:
            lattice, beam, max_arcs = best_path(lattice, scales), 0.0, 2**62
    return result, beam


def _attempt(
    lattice: Lattice, boundaries: Boundaries, scales: Scales, beam: float, by_phones: bool, max_arcs: int
) -> Lattice | None:
    segments = cut_into_words(lattice, boundaries, scales, beam, by_phones, max_arcs)
    if segments is None:
        return None
    loose = segments.loose
    # Sorting moves the arcs, so they carry their own numbers through it, in place of their words.
    numbered = assemble(loose._replace(word=np.arange(loose.arcs)), END)
    if numbered is None:
        raise ValueError("the lattice has no path whose labels start with a phone")
    aligned = numbered._replace(word=loose.word[numbered.word].astype(np.int32))
    return determinize(aligned, segments.symbols[numbered.word], scales, beam, max_arcs)
