"""Forced alignment: the best path through a transcript, with optional silence and any pronunciation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sstream.fst.fst import make_fst
from sstream.hmm.expand import expand_phones
from sstream.hmm.gmm import Gmm
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.lang.lexicon import Lexicon
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.paths import best_path
from sstream.search.beam import Searcher
from sstream.search.graph import Graph, compile_graph
from sstream.search.settings import SearchSettings

_BEAMS = (20.0, 100.0)
_CAPACITY = 1 << 16


class _Slot(NamedTuple):
    """A phone at one position in a transcript. `before` lists the slots that can precede this one."""

    phone: int
    cost: float
    before: list[int]


def transcript_graph(words: Sequence[str], lexicon: Lexicon, hmm: Hmm) -> Graph:
    """Compile the alignment graph of a transcript, with every pronunciation and optional silence between words.

    Before the phones are expanded into HMMs, a state is a pair of neighbouring slots, so that each arc knows its left
    and right context.
    """
    slots = _phone_slots(words, lexicon, hmm.phones)
    after: list[list[int]] = [[] for _ in slots]
    for number, slot in enumerate(slots):
        for previous in slot.before:
            after[previous].append(number)

    last = len(slots) - 1
    states: dict[tuple[int, int], int] = {}

    def state(left: int, right: int) -> int:
        return 0 if left == 0 else 1 if right == last else states.setdefault((left, right), len(states) + 2)

    arcs, windows = [], []
    for number, slot in enumerate(slots):
        for left, right in product(slot.before, after[number]):
            arcs.append((state(left, number), state(number, right), 0, 0, slot.cost))
            windows.append((slots[left].phone, slot.phone, slots[right].phone))
    first = 1 - hmm.tree.centre
    fst = expand_phones(make_fst(arcs, {1: 0.0}), np.array(windows)[:, first : first + hmm.tree.width], hmm)
    return compile_graph(hmm.topology.add_self_loops(fst, hmm.transitions), hmm.transitions.pdf)


def search_transcript(graph: Graph, loglikes: np.ndarray, acoustic_scale: float, lattice_beam: float) -> Lattice | None:
    """Return a lattice of the paths within `lattice_beam` of the best path, with one frame per arc.

    A failed search is retried with a wider beam. Returns None if the transcript does not fit the audio.
    """
    searcher = Searcher(graph, _CAPACITY)
    for beam in _BEAMS:
        settings = SearchSettings(beam=beam, lattice_beam=lattice_beam, acoustic_scale=acoustic_scale)
        trellis = searcher.search(loglikes, settings)
        if trellis and trellis.complete:
            return trellis.lattice
    return None


def force_align(graph: Graph, loglikes: np.ndarray, acoustic_scale: float = 0.1) -> np.ndarray | None:
    """Return the best path's label for each frame, or None if the transcript does not fit the audio."""
    paths = search_transcript(graph, loglikes, acoustic_scale, 0)
    return None if paths is None else best_path(paths, Scales(acoustic_scale)).labels


def align_by_gmm(graph: Graph, gmm: Gmm, features: np.ndarray) -> np.ndarray | None:
    """Force-align `features` with a GMM, scoring only the pdfs that occur in the graph."""
    pdfs = np.flatnonzero(np.bincount(graph.arcs["pdf"][graph.label > 0]))
    return force_align(graph, gmm.some_loglikes(features, pdfs))


def hide_garbage(loglikes: np.ndarray, hmm: Hmm) -> np.ndarray:
    """Set the scores of the garbage phone's pdfs to 0 in place, and return `loglikes`.

    A network is never trained on unknown words. Its scores are log(p(x|pdf) / p(x)), so 0 stands for any speech.
    """
    loglikes[:, np.unique(hmm.transitions.pdf[hmm.is_garbage])] = 0
    return loglikes


def _phone_slots(words: Sequence[str], lexicon: Lexicon, phones: Phones) -> list[_Slot]:
    """Return the slots of a transcript. The first and last slots mark the start and end of the utterance.

    Silence between words is as likely as no silence, so neither choice has a cost.
    """
    slots = [_Slot(0, 0.0, []), _Slot(phones.silence, 0.0, [0])]
    ends = [0, 1] if words else [1]
    for word in words:
        word_ends = []
        for pronunciation in lexicon.pronounce(word):
            before, cost = ends, -math.log(pronunciation.probability)
            for phone in phones.spell(pronunciation.phones):
                slots.append(_Slot(phone, cost, before))
                before, cost = [len(slots) - 1], 0.0
            word_ends += before
        slots.append(_Slot(phones.silence, 0.0, word_ends))
        ends = [*word_ends, len(slots) - 1]
    return [*slots, _Slot(0, 0.0, ends)]
