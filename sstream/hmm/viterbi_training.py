"""Viterbi training of GMMs on transcribed speech that is held in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from shard_tools.errors import InputError
from sstream.hmm.align import align_by_gmm, transcript_graph
from sstream.hmm.clustering import frame_windows, gather_statistics, grow_tree
from sstream.hmm.flat_start import flat_alignment
from sstream.hmm.gmm import Gmm, reestimate
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.hmm.topologies.three_state import ThreeState
from sstream.hmm.transitions import THREE_STATES
from sstream.hmm.tree import Tree
from sstream.lang.lexicon import Lexicon


class Transcribed(NamedTuple):
    features: np.ndarray
    words: list[str]
    speaker: str


class ViterbiTraining:
    """The state of GMM training, which begins as a flat-start monophone system.

    `features` may be replaced between passes. `alignments` maps an utterance's index to its alignment, and leaves out
    the utterances that do not fit their transcripts.
    """

    def __init__(
        self,
        speech: Sequence[Transcribed],
        features: list[np.ndarray],
        lexicon: Lexicon,
        phones: Phones,
        seed: int,
        advance: Callable[[int], object],
    ) -> None:
        self.speech, self.features, self._lexicon = speech, features, lexicon
        self._rng, self._advance = np.random.default_rng(seed), advance
        self.hmm = Hmm.from_tree(phones, Tree.monophone(phones.base_ids, len(THREE_STATES)), ThreeState())
        self.alignments: dict[int, np.ndarray] = {}
        self._set_alignments([flat_alignment(u.words, lexicon, self.hmm, u.features[:, 0]) for u in speech])
        self.gmm = Gmm.flat(self.hmm.pdfs, self.frames(features))

    def frames(self, features: Sequence[np.ndarray]) -> np.ndarray:
        """Concatenate the `features` of the aligned utterances."""
        return np.concatenate([features[number] for number in self.alignments])

    @property
    def labels(self) -> np.ndarray:
        """The concatenated alignments: one label for each row that `frames` returns."""
        return np.concatenate(list(self.alignments.values()))

    def grow_tree(self, leaves: int) -> None:
        """Build a new triphone tree on the current features, convert the alignments, and reset the GMM to flat."""
        frames, old = self.frames(self.features), self.hmm
        tree = grow_tree(gather_statistics(frames, list(self.alignments.values()), old), old.phones, leaves)
        self.hmm = Hmm.from_tree(old.phones, tree, ThreeState())
        self.alignments = {n: convert_alignment(labels, old, self.hmm) for n, labels in self.alignments.items()}
        self.gmm = Gmm.flat(self.hmm.pdfs, frames)

    def passes(self, gaussians: int, realign: Sequence[bool]) -> Iterator[int]:
        """Run one EM pass for each entry of `realign`, realigning where it is true, and yield each pass's number.

        The number of Gaussians grows to reach `gaussians` after three quarters of the passes.
        """
        graphs = [transcript_graph(utterance.words, self._lexicon, self.hmm) for utterance in self.speech]

        def align(number: int) -> np.ndarray | None:
            return align_by_gmm(graphs[number], self.gmm, self.features[number])

        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            for number, should_realign in enumerate(realign):
                size = round(np.interp(number, [0, 0.75 * len(realign)], [self.hmm.pdfs, gaussians]))
                pdfs = self.hmm.transitions.pdf[self.labels]
                self.gmm = reestimate(self.gmm, self.frames(self.features), pdfs, size, self._rng)
                if should_realign:
                    self._set_alignments(list(pool.map(align, range(len(graphs)))))
                self._advance(1)
                yield number

    def _set_alignments(self, alignments: list[np.ndarray | None]) -> None:
        self.alignments = {number: labels for number, labels in enumerate(alignments) if labels is not None}
        if not self.alignments:
            raise InputError("no transcript fits its audio: check that `text` and `wav.scp` belong together")


def convert_alignment(labels: np.ndarray, old: Hmm, new: Hmm) -> np.ndarray:
    """Convert an alignment from `old` to `new`, a triphone HMM with the same phones and topology."""
    windows, states = frame_windows(labels, old), old.transitions.hmm_state[labels]
    topology = old.transitions.topologies[old.phones.silence]
    rows = np.empty(len(labels), np.int64)
    for state in range(len(topology)):
        rows[states == state] = new.state_rows(windows[states == state], topology, state)
    return new.transitions.first_label[rows] + labels - old.transitions.first_label[old.transitions.row[labels]]
