"""Minimum Bayes risk statistics (Xu, Povey, Mangu and Zhu, 2011).

A hypothesis is spread over slots r[1..Q]: its words, with an empty slot before, between and after them.
`risk[n, q]` is the expected edit distance between r[1..q] and the paths up to state n. Across an arc from state s
with word w, it is the least of

    risk[s, q - 1] + (w != r[q])           the word fills slot q
    risk[s, q] + (w != 0) * (1 + δ)        the word is inserted
    across[q - 1] + (r[q] != 0)            slot q is skipped

and a state averages its incoming arcs by their share of its forward probability. Tracing these choices back
from the end gives γ(q, w), the probability that slot q holds word w. The small δ makes a word prefer an empty
slot to an insertion. Ties go to the first of the three choices. Each state looks only at slots near its own time,
so the work is linear in the length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import inner_kernel, kernel
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.paths import best_arcs
from sstream.lattice.posteriors import forward_backward

_DELTA = 1e-5
_TIE = 1e-9  # Risks this close are equal, so that rounding never decides between choices.
_CURRENT_WORD_BONUS = 1e-5  # The word in a slot stays if another word is equally likely.
_BAND_WORDS = 12
_FILL, _INSERT, _SKIP = range(3)
_MAX_ROUNDS = 100


class Words(NamedTuple):
    """A hypothesis. Times are in frames, averaged over the paths that agree on the word."""

    words: np.ndarray
    confidences: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


class _Problem(NamedTuple):
    """A lattice and a hypothesis to align. `share` is each arc's part of its target's forward probability.

    State n considers only a band of `slots`, which starts at `low[n]` and is as wide as `risk` has columns.
    """

    source: np.ndarray
    target: np.ndarray
    word: np.ndarray
    share: np.ndarray
    low: np.ndarray
    slots: np.ndarray


def mbr_words(lattice: Lattice, scales: Scales, path: np.ndarray | None = None, decode: bool = False) -> Words:
    """Return a hypothesis with the confidence γ and the times of each word.

    The hypothesis is the words on the arcs `path`, by default the best path. With `decode`, the words are then changed
    until the expected edit distance stops falling, as in Kaldi's `lattice-mbr-decode`.
    """
    arcs = best_arcs(lattice, lattice.costs(scales)) if path is None else path
    lattice = _separate_endings(lattice)
    costs, frames = lattice.costs(scales), lattice.state_frames()
    alpha, _ = forward_backward(lattice, costs)
    share = np.exp(alpha[lattice.source] - costs - alpha[lattice.target])
    arcs = arcs[lattice.word[arcs] > 0]
    words, ends = lattice.word[arcs], frames[lattice.target[arcs]]
    for rounds_left in range(_MAX_ROUNDS if decode else 0, -1, -1):
        slots = np.zeros(2 * len(words) + 2, np.int32)
        slots[2::2] = words
        width = min(len(slots), 4 * _BAND_WORDS + 1)
        low = np.clip(2 * np.searchsorted(ends, frames, "right") - width // 2, 0, len(slots) - width)
        low[0], low[-1] = 0, len(slots) - width
        problem = _Problem(lattice.source, lattice.target, lattice.word, share, low, slots)
        slot, arc, mass = _trace_back(problem, _expected_risk(problem, width))
        if not rounds_left:
            break
        better, better_ends = _likeliest_words(slot, lattice.word[arc], mass, frames[lattice.target[arc]], slots)
        if np.array_equal(better, words):
            break
        words, ends = better, better_ends

    mass = mass * (lattice.word[arc] == slots[slot])
    gamma, starts, ends = (
        np.bincount(slot, mass * values, len(slots))[2::2]
        for values in (1, frames[lattice.source[arc]], frames[lattice.target[arc]])
    )
    support = np.maximum(gamma, 1e-300)
    return Words(words, np.minimum(gamma, 1), *_resolve_overlaps(starts / support, ends / support))


def _separate_endings(lattice: Lattice) -> Lattice:
    """Give each last arc a final state of its own, and join these states by empty arcs.

    Kaldi does the same, and the outcome of ties depends on it.
    """
    end, target = lattice.states - 1, lattice.target.copy()
    finals = end + np.arange(np.count_nonzero(target == end), dtype=np.int32)
    target[target == end] = finals
    padding = 0, len(finals)
    return Lattice(
        np.append(lattice.source, finals),
        np.pad(target, padding, constant_values=end + len(finals)),
        np.pad(lattice.word, padding),
        np.pad(lattice.graph_cost, padding),
        np.pad(lattice.acoustic_cost, padding),
        np.pad(lattice.first_label, padding, "edge"),
        lattice.labels,
    )


def _likeliest_words(
    slot: np.ndarray, word: np.ndarray, mass: np.ndarray, end: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the word with the highest γ in each slot, and its end time. Slots that are likelier empty are left out."""
    pairs, pair_of = np.unique(np.column_stack([slot, word]), axis=0, return_inverse=True)
    gamma = np.bincount(pair_of, mass) + _CURRENT_WORD_BONUS * (pairs[:, 1] == slots[pairs[:, 0]])
    order = np.lexsort((-gamma, pairs[:, 0]))
    winners = order[np.unique(pairs[order, 0], return_index=True)[1]]
    winners = winners[gamma[winners] > 1 - np.bincount(slot, mass, len(slots))[pairs[winners, 0]]]
    ends = np.bincount(pair_of, mass * end)[winners] / gamma[winners]
    return pairs[winners, 1].astype(np.int32), np.maximum.accumulate(ends)


def _resolve_overlaps(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the average times of two words overlap, divide their joint span in proportion to their lengths."""
    for n in range(1, len(starts)):
        if ends[n - 1] > starts[n]:
            left = max(min(starts[n - 1], starts[n]), ends[n - 2] if n > 1 else 0)
            right = max(ends[n - 1], ends[n])
            first, second = ends[n - 1] - starts[n - 1], ends[n] - starts[n]
            middle = left + (right - left) * first / (first + second) if first > 0 else left
            starts[n - 1], ends[n - 1], starts[n], ends[n] = left, middle, middle, right
    return starts, ends


@inner_kernel
def _cross_arc(problem: _Problem, risk: np.ndarray, arc: int, across: np.ndarray, choice: np.ndarray) -> None:
    """Fill `across` with the risk just after an arc, and `choice` with the edit that gave that risk.

    Only the slots in the bands of the arc's two states are filled.
    """
    source, word, slots = problem.source[arc], problem.word[arc], problem.slots
    width = risk.shape[1]
    before, low = risk[source], problem.low[source]
    insertion = 1 + _DELTA if word else 0.0
    across[low], choice[low] = before[0] + insertion, _INSERT
    for q in range(low + 1, problem.low[problem.target[arc]] + width):
        fill = before[q - low - 1] + (word != slots[q]) if q - low <= width else np.inf
        insert = before[q - low] + insertion if q - low < width else np.inf
        skip = across[q - 1] + (slots[q] != 0)
        across[q] = min(fill, insert, skip)
        choice[q] = _FILL if fill <= across[q] + _TIE else _INSERT if insert <= across[q] + _TIE else _SKIP


@kernel
def _expected_risk(problem: _Problem, width: int) -> np.ndarray:
    """Run the forward pass. Row n of the result holds the risk of state n for the slots from `low[n]` on."""
    risk = np.zeros((len(problem.low), width))
    for q in range(1, width):
        risk[0, q] = risk[0, q - 1] + (problem.slots[q] != 0)
    across, choice = np.empty(len(problem.slots)), np.empty(len(problem.slots), np.int8)
    for arc in range(len(problem.source)):
        _cross_arc(problem, risk, arc, across, choice)
        after, low = risk[problem.target[arc]], problem.low[problem.target[arc]]
        for n in range(width):
            after[n] += problem.share[arc] * across[low + n]
    return risk


@kernel
def _trace_back(problem: _Problem, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run the backward pass. Returns each slot and arc such that the arc's word fills the slot, and the probability."""
    width = risk.shape[1]
    flow = np.zeros(risk.shape)
    flow[-1, -1] = 1
    across, choice = np.empty(len(problem.slots)), np.empty(len(problem.slots), np.int8)
    slots, arcs, masses = [0], [0], [0.0]
    for arc in range(len(problem.source) - 1, -1, -1):
        _cross_arc(problem, risk, arc, across, choice)
        source, target = problem.source[arc], problem.target[arc]
        low, target_low, mass = problem.low[source], problem.low[target], 0.0
        for q in range(target_low + width - 1, low - 1, -1):
            if q >= target_low:
                mass += problem.share[arc] * flow[target, q - target_low]
            if mass > 0 and choice[q] != _SKIP:
                flow[source, q - low - (choice[q] == _FILL)] += mass
                if choice[q] == _FILL and problem.word[arc]:
                    slots.append(q)
                    arcs.append(arc)
                    masses.append(mass)
                mass = 0.0
    return np.array(slots)[1:], np.array(arcs)[1:], np.array(masses)[1:]
