"""A triphone GMM system from nothing but transcribed speech and a lexicon."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from threadpoolctl import threadpool_limits

from shard_tools.errors import InputError
from sstream.hmm.align import equal_alignment, force_align, transcript_graph
from sstream.hmm.clustering import frame_windows, gather_statistics, grow_tree
from sstream.hmm.gmm import Gmm, reestimate
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.hmm.transitions import THREE_STATES
from sstream.hmm.tree import Tree
from sstream.lang.lexicon import Lexicon
from sstream.settings import Settings

Alignments = list[np.ndarray | None]


class GmmSettings(Settings):
    tied_states: PositiveInt | None = Field(default=None, description="Leaves of the tree; by default 1.3 √frames.")
    gaussians: PositiveInt | None = Field(
        default=None, description="Of the triphone system; by default 5 a tied state."
    )
    monophone_passes: PositiveInt = Field(default=30, description="Passes of EM from the flat start.")
    triphone_passes: PositiveInt = Field(default=20, description="Passes of EM after the tree is grown.")
    max_hours: PositiveFloat = Field(default=10, description="The GMMs train in memory, on at most this much speech.")


class Transcribed(NamedTuple):
    features: np.ndarray
    words: list[str]


def bootstrap(
    speech: Sequence[Transcribed],
    lexicon: Lexicon,
    settings: GmmSettings,
    seed: int,
    advance: Callable[[int], object] = lambda passes: None,
) -> tuple[Hmm, Gmm]:
    frames = sum(len(utterance.features) for utterance in speech)
    leaves = settings.tied_states or min(round(1.3 * math.sqrt(frames)), 6000)
    trainer = _Trainer(speech, lexicon, np.random.default_rng(seed), advance)

    phones = Phones.from_bases(lexicon.phones)
    mono = Hmm.from_tree(phones, Tree.monophone(phones.base_ids, len(THREE_STATES)), THREE_STATES)
    alignments = [equal_alignment(words, lexicon, mono, len(features)) for features, words in speech]
    # Alignments move most in the first passes, so realignment grows rarer.
    realign = [n < 10 or n % 3 == 0 for n in range(settings.monophone_passes)]
    _, alignments = trainer.train(mono, alignments, min(frames // 60, 1000), realign)

    tree = grow_tree(gather_statistics(*trainer.aligned(alignments), mono), phones, leaves)
    tri = Hmm.from_tree(phones, tree, THREE_STATES)
    alignments = [None if labels is None else convert_alignment(labels, mono, tri) for labels in alignments]
    realign = [n % 5 == 4 for n in range(settings.triphone_passes)]
    gmm, alignments = trainer.train(tri, alignments, settings.gaussians or 5 * tri.pdfs, realign)

    counts = np.bincount(np.concatenate(trainer.aligned(alignments)[1]), minlength=tri.transitions.labels)
    return replace(tri, transitions=tri.transitions.estimate(counts)), gmm


def convert_alignment(labels: np.ndarray, old: Hmm, new: Hmm) -> np.ndarray:
    """The same path under a triphone tree with the same phones and topology."""
    windows, states = frame_windows(labels, old), old.transitions.hmm_state[labels]
    topology = old.transitions.topologies[old.phones.silence]
    rows = np.empty(len(labels), np.int64)
    for state in range(len(topology)):
        rows[states == state] = new.state_rows(windows[states == state], topology, state)
    return new.transitions.first_label[rows] + labels - old.transitions.first_label[old.transitions.row[labels]]


class _Trainer(NamedTuple):
    speech: Sequence[Transcribed]
    lexicon: Lexicon
    rng: np.random.Generator
    advance: Callable[[int], object]

    def aligned(self, alignments: Alignments) -> tuple[np.ndarray, list[np.ndarray]]:
        """The frames and alignments of the utterances that have one."""
        pairs = [(u.features, a) for u, a in zip(self.speech, alignments, strict=True) if a is not None]
        if not pairs:
            raise InputError("no transcript fits its audio: check that `text` and `wav.scp` belong together")
        return np.concatenate([features for features, _ in pairs]), [labels for _, labels in pairs]

    def train(self, hmm: Hmm, alignments: Alignments, gaussians: int, realign: list[bool]) -> tuple[Gmm, Alignments]:
        """Viterbi training. The mixtures reach their full size after three quarters of the passes."""
        graphs = [transcript_graph(utterance.words, self.lexicon, hmm) for utterance in self.speech]
        features, labels = self.aligned(alignments)
        gmm = Gmm.flat(hmm.pdfs, features)

        def align(number: int) -> np.ndarray | None:
            return force_align(graphs[number], gmm.loglikes(self.speech[number].features))

        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            for number, due in enumerate(realign):
                size = round(np.interp(number, [0, 0.75 * len(realign)], [hmm.pdfs, gaussians]))
                gmm = reestimate(gmm, features, hmm.transitions.pdf[np.concatenate(labels)], size, self.rng)
                if due:
                    alignments = list(pool.map(align, range(len(graphs))))
                    features, labels = self.aligned(alignments)
                self.advance(1)
        return gmm, alignments
