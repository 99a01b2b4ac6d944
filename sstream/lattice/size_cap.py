"""A cap on the size of lattice algorithms, which can blow up on noise. Past the cap, they retry with a tighter beam."""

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
    """Return the most arcs that an algorithm may create on this lattice. It creates many more arcs than it keeps."""
    return min(max(ARCS_PER_FRAME * int(lattice.state_frames()[-1]), MIN_CAP), MAX_CAP)


def within_cap(
    attempt: Callable[[Lattice, float, int], Lattice | None], lattice: Lattice, scales: Scales, beam: float, cap: int
) -> tuple[Lattice, float]:
    """Call `attempt(lattice, beam, cap)` with ever tighter beams until it returns a lattice and not None.

    Returns that lattice and the beam that was used. The last resort is an attempt on the best path alone.
    """
    while (result := attempt(lattice, beam, cap)) is None:
        beam = min(beam * _TIGHTENING, _WIDEST_RETRY)
        if beam < _NARROWEST_BEAM:  # Tied paths can exceed the cap at any beam.
            lattice, beam, cap = best_path(lattice, scales), 0.0, 2**62
    return result, beam
