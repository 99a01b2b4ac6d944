"""Regroup a lattice's frames so that each arc is one word or one silence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import HASH_FACTOR, Lattice, Scales, assemble, skeleton
from sstream.lattice.minimize import merge_equal_futures
from sstream.lattice.paths import ROUNDING, best_costs
from sstream.lattice.segments import END, IN_SILENCE, IN_WORD, FrameLattice, find_segments
from sstream.ragged import offsets


class Boundaries(NamedTuple):
    """Tables indexed by transition label: whether the label starts a word, whether it starts a silence, and which phone
    it starts (0 for none). For a graph of subwords, `piece_phones` has each one's number of phones.
    """

    starts_word: np.ndarray
    starts_silence: np.ndarray
    started_phone: np.ndarray
    piece_phones: np.ndarray = np.zeros(0, np.int64)


class Segments(NamedTuple):
    """The words and silences that `find_segments` found in the lattice `frames`.

    Most segments will not survive determinisation, so their frames are not copied until `fill_in` follows the
    `backpointers`.
    """

    found: np.ndarray
    backpointers: np.ndarray
    frames: Lattice

    def outline(self) -> Lattice | None:
        """Return a skeleton lattice whose `word` holds the segments' numbers, or None if no path reaches the end."""
        found = self.found
        return assemble(skeleton(found["source"], found["target"], np.arange(len(found)), found["cost"]), END)

    def symbols(self, by_phones: bool) -> np.ndarray:
        """Return the symbol to determinise on for each segment: its word, or a hash of its word and phones.

        Symbol 0 is epsilon.
        """
        word = self.found["word"].astype(np.int64)
        return (self.found["history"] * HASH_FACTOR + 2 * word) | 1 if by_phones else word

    def fill_in(self, outline: Lattice) -> Lattice:
        """Turn an outline, or a determinised outline, into a lattice with the segments' words, costs and labels."""
        chosen, frames = self.found[outline.word], self.frames
        first, arcs = _trace(self.backpointers, chosen["last"].copy())
        return frames.merge_runs(arcs, first, outline.source, outline.target, chosen["word"].copy())


def cut_into_words(
    lattice: Lattice, boundaries: Boundaries, scales: Scales, beam: float, by_phones: bool, max_arcs: int
) -> Segments | None:
    """Find the words and silences on paths within `beam` of the best. Returns None if there are over `max_arcs`."""
    lattice = _split_frames(lattice)
    label = np.zeros(lattice.arcs, np.int32)
    label[lattice.arc_frames > 0] = lattice.labels
    starts = (IN_WORD * boundaries.starts_word[label] + IN_SILENCE * boundaries.starts_silence[label]).astype(np.int8)
    costs = lattice.costs(scales._replace(word_penalty=0))
    pieces = boundaries.piece_phones
    phone = (
        boundaries.started_phone[label].astype(np.int32)
        if by_phones or len(pieces)
        else np.zeros(lattice.arcs, np.int32)
    )
    forward, backward = best_costs(lattice, costs)
    frames = FrameLattice(
        lattice.first_arc(), lattice.target, lattice.word, starts, phone, costs, forward, backward, pieces
    )
    found, backpointers, fits = find_segments(frames, backward[0] + beam + ROUNDING, max_arcs)
    return Segments(found, backpointers, lattice) if fits else None


def _split_frames(lattice: Lattice) -> Lattice:
    """Split the arcs so that each has at most one frame.

    An arc's word and costs go to its first frame. Arcs that end in the same labels share the arcs of those frames.
    """
    pieces = np.maximum(lattice.arc_frames, 1)
    if (pieces == 1).all():
        return lattice
    piece_offsets = offsets(pieces)
    first_pieces, last_pieces = piece_offsets[:-1], piece_offsets[1:] - 1
    # Each state is followed by the inner states of its arcs, which keeps the numbering topological.
    inner_before = offsets(pieces - 1)
    state = np.arange(lattice.states) + inner_before[lattice.first_arc()[:-1]]
    source = np.arange(piece_offsets[-1]) + np.repeat(lattice.source - np.arange(lattice.arcs), pieces)
    target = source + 1
    source[first_pieces], target[last_pieces] = state[lattice.source], state[lattice.target]

    def on_first_pieces(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(source), values.dtype)
        spread[first_pieces] = values
        return spread

    word_and_costs = map(on_first_pieces, (lattice.word, lattice.graph_cost, lattice.acoustic_cost))
    first_label = offsets(np.repeat(lattice.arc_frames > 0, pieces))
    order = np.argsort(source, kind="stable")
    unsorted = Lattice._make((source, target, *word_and_costs, first_label, lattice.labels))
    identities = np.zeros(len(source), np.int64)
    identities[np.diff(first_label) > 0] = lattice.labels
    unique = np.union1d(first_pieces, last_pieces[lattice.target == lattice.states - 1])  # Keep final costs apart.
    identities[unique] = identities.max() + 1 + np.arange(len(unique))
    return merge_equal_futures(unsorted.take(order, source[order], target[order]), identities[order])


@kernel
def _trace(backpointers: np.ndarray, last_pointers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the backpointers from each of `last_pointers`. Returns the paths as offsets and one flat array of arcs."""
    first = np.zeros(len(last_pointers) + 1, np.int64)
    for n in range(len(last_pointers)):
        pointer, length = last_pointers[n], 0
        while backpointers[pointer].previous >= 0:
            pointer, length = backpointers[pointer].previous, length + 1
        first[n + 1] = first[n] + length
    arcs = np.empty(first[-1], np.int64)
    for n in range(len(last_pointers)):
        pointer = last_pointers[n]
        for at in range(first[n + 1] - 1, first[n] - 1, -1):
            arcs[at], pointer = backpointers[pointer].arc, backpointers[pointer].previous
    return first, arcs
