"""Noise can make a lattice algorithm explode. Each gets a cap on its size, and a tighter beam if it meets it."""

from __future__ import annotations

from collections.abc import Callable

from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.paths import best_path

ARCS_PER_FRAME = 1000
MIN_CAP, MAX_CAP = 500_000, 16_000_000
_TIGHTENING = 0.75
_NARROWEST_BEAM = 0.1
_WIDEST_RETRY = 20.0


def arc_cap(lattice: Lattice) -> int:
    """For the arcs that an algorithm makes on its way, which are many more than it keeps."""
    return min(max(ARCS_PER_FRAME * int(lattice.state_frames()[-1]), MIN_CAP), MAX_CAP)


def within_cap(
    attempt: Callable[[Lattice, float, int], Lattice | None], lattice: Lattice, scales: Scales, beam: float, cap: int
) -> tuple[Lattice, float]:
    """The first result of `attempt(lattice, beam, cap)` as the beam tightens, and that beam."""
    while (result := attempt(lattice, beam, cap)) is None:
        beam = min(beam * _TIGHTENING, _WIDEST_RETRY)
        if beam < _NARROWEST_BEAM:  # ties can fill any beam
            lattice, beam, cap = best_path(lattice, scales), 0.0, 2**62
    return result, beam
