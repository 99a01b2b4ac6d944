"""From the search's trellis, or any other lattice, to a determinised and word-aligned one."""

from __future__ import annotations

from shard_tools.errors import InputError
from sstream.lattice.determinize import determinize
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.size_cap import arc_cap, within_cap
from sstream.lattice.word_alignment import Boundaries, cut_into_words

# Each arc of a trellis is within the beam, but a path through two poor arcs is not. Such paths are often the right
# ones, and Kaldi's lattices hold many. This margin keeps as many, as judged by the oracle error rate.
_DETERMINIZE_MARGIN = 1.7


def word_lattice(
    lattice: Lattice,
    boundaries: Boundaries,
    scales: Scales,
    beam: float,
    by_phones: bool = False,
    max_arcs: int | None = None,
) -> tuple[Lattice, float]:
    """One path for each word sequence within `beam`, or with `by_phones` for each pronunciation of each.

    Past `max_arcs` the beam is tightened, so the one used is returned too.
    """

    def attempt(lattice: Lattice, beam: float, cap: int) -> Lattice | None:
        if (segments := cut_into_words(lattice, boundaries, scales, beam, by_phones, cap)) is None:
            return None
        if (outline := segments.outline()) is None:
            raise InputError("the lattice has no frames that start a word or a silence")
        outline = determinize(
            outline, segments.symbols(by_phones)[outline.word], Scales(), _DETERMINIZE_MARGIN * beam, cap
        )
        return None if outline is None else segments.fill_in(outline)

    return within_cap(attempt, lattice, scales, beam, max_arcs or arc_cap(lattice))
