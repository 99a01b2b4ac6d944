"""Turn the search's trellis, or any other lattice, into a determinised and word-aligned lattice."""

from __future__ import annotations

from shard_tools.errors import InputError
from sstream.lattice.determinize import determinize
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.size_cap import arc_cap, within_cap
from sstream.lattice.word_alignment import Boundaries, cut_into_words

_DETERMINIZE_MARGIN = 1.7  # times the beam; `word_lattice` explains why


def word_lattice(
    lattice: Lattice,
    boundaries: Boundaries,
    scales: Scales,
    beam: float,
    by_phones: bool = False,
    max_arcs: int | None = None,
) -> tuple[Lattice, float]:
    """Keep the best path for each word sequence within `beam`, or with `by_phones` for each pronunciation of one.

    The beam is tightened if the work needs more than `max_arcs` arcs. Returns the lattice and the beam that was used.

    Determinisation uses a wider beam. Each arc of a trellis is within the beam, but a path through two poor arcs is
    not. Such paths are often the right ones, and Kaldi's lattices hold many. The margin is set to keep as many as Kaldi
    does, as judged by the oracle error rate.
    """

    def attempt(lattice: Lattice, beam: float, cap: int) -> Lattice | None:
        if (segments := cut_into_words(lattice, boundaries, scales, beam, by_phones, cap)) is None:
            return None
        if (outline := segments.outline()) is None:
            raise InputError("the lattice has no frames that start a word or a silence")
        symbols = segments.symbols(by_phones)[outline.word]
        outline = determinize(outline, symbols, Scales(), _DETERMINIZE_MARGIN * beam, cap)
        return None if outline is None else segments.fill_in(outline)

    return within_cap(attempt, lattice, scales, beam, max_arcs or arc_cap(lattice))
