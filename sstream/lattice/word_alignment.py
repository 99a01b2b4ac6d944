"""Regroup a lattice's frames so that each arc is one word or one silence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice, Scales, assemble, skeleton
from sstream.lattice.minimize import merge_equal_futures
from sstream.lattice.paths import ROUNDING, best_costs
from sstream.lattice.segments import END, HASH_FACTOR, IN_SILENCE, IN_WORD, Trellis, find_segments
from sstream.ragged import offsets


class Boundaries(NamedTuple):
    """By transition label: whether a word or a silence starts with it, and the phone that does (else 0)."""

    starts_word: np.ndarray
    starts_silence: np.ndarray
    started_phone: np.ndarray


class Segments(NamedTuple):
    """Words and silences between cuts. Most will not survive, so their frames are left as a trail of `steps`."""

    found: np.ndarray
    steps: np.ndarray
    frames: Lattice

    def outline(self) -> Lattice | None:
        """A skeleton whose tags are the segments' numbers."""
        found = self.found
        return assemble(skeleton(found["source"], found["target"], np.arange(len(found)), found["cost"]), END)

    def symbols(self, by_phones: bool) -> np.ndarray:
        """Segments with the same symbol say the same, and 0 says nothing."""
        word = self.found["word"].astype(np.int64)
        return (self.found["history"] * HASH_FACTOR + 2 * word) | 1 if by_phones else word

    def fill_in(self, outline: Lattice) -> Lattice:
        chosen, frames = self.found[outline.word], self.frames
        first, arcs = _trace(self.steps, chosen["step"].copy())
        pieces = frames.take(arcs, arcs, arcs)
        graph_cost, acoustic_cost = (
            np.add.reduceat(costs, first[:-1], dtype=np.float64).astype(np.float32)
            for costs in (pieces.graph_cost, pieces.acoustic_cost)
        )
        return Lattice(
            outline.source,
            outline.target,
            chosen["word"].copy(),
            graph_cost,
            acoustic_cost,
            pieces.first_label[first],
            pieces.labels,
        )


def cut_into_words(
    lattice: Lattice, boundaries: Boundaries, scales: Scales, beam: float, by_phones: bool, max_arcs: int
) -> Segments | None:
    """The words and silences on paths within `beam` of the best, or None if there are more than `max_arcs`."""
    lattice = _split_frames(lattice)
    label = np.zeros(lattice.arcs, np.int32)
    label[lattice.arc_frames > 0] = lattice.labels
    opens = (IN_WORD * boundaries.starts_word[label] + IN_SILENCE * boundaries.starts_silence[label]).astype(np.int8)
    costs = lattice.costs(scales._replace(word_penalty=0))
    phone = (boundaries.started_phone[label] * by_phones).astype(np.int32)
    trellis = Trellis(
        lattice.first_arc(), lattice.target, lattice.word, opens, phone, costs, *best_costs(lattice, costs)
    )
    found, steps, fits = find_segments(trellis, trellis.backward[0] + beam + ROUNDING, max_arcs)
    return Segments(found, steps, lattice) if fits else None


def _split_frames(lattice: Lattice) -> Lattice:
    """One arc for each frame. An arc's word and costs go to its first frame, and equal endings are shared."""
    pieces = np.maximum(lattice.arc_frames, 1)
    if (pieces == 1).all():
        return lattice
    first_piece = offsets(pieces)
    heads, tails = first_piece[:-1], first_piece[1:] - 1
    # Each state is followed by the inner states of its arcs, which keeps the numbering topological.
    inner_before = offsets(pieces - 1)
    state = np.arange(lattice.states) + inner_before[lattice.first_arc()[:-1]]
    source = np.arange(first_piece[-1]) + np.repeat(lattice.source - np.arange(lattice.arcs), pieces)
    target = source + 1
    source[heads], target[tails] = state[lattice.source], state[lattice.target]

    def on_heads(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(source), values.dtype)
        spread[heads] = values
        return spread

    columns = map(on_heads, (lattice.word, lattice.graph_cost, lattice.acoustic_cost))
    word, graph_cost, acoustic_cost = columns
    first_label = offsets(np.repeat(lattice.arc_frames > 0, pieces))
    order = np.argsort(source, kind="stable")
    loose = Lattice(source, target, word, graph_cost, acoustic_cost, first_label, lattice.labels)
    identities = np.zeros(len(source), np.int64)
    identities[np.diff(first_label) > 0] = lattice.labels
    unique = np.union1d(heads, tails[lattice.target == lattice.states - 1])  # final weights stay apart
    identities[unique] = identities.max() + 1 + np.arange(len(unique))
    return merge_equal_futures(loose.take(order, source[order], target[order]), identities[order])


@kernel
def _trace(steps: np.ndarray, last_steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arcs of the trail that ends in each of `last_steps`, as offsets and one flat array."""
    first = np.zeros(len(last_steps) + 1, np.int64)
    for n in range(len(last_steps)):
        step, length = last_steps[n], 0
        while steps[step].previous >= 0:
            step, length = steps[step].previous, length + 1
        first[n + 1] = first[n] + length
    arcs = np.empty(first[-1], np.int64)
    for n in range(len(last_steps)):
        step = last_steps[n]
        for at in range(first[n + 1] - 1, first[n] - 1, -1):
            arcs[at], step = steps[step].arc, steps[step].previous
    return first, arcs
