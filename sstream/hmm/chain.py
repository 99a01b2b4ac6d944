"""Build the tree and transitions of an LF-MMI model, which runs at a third of the features' frame rate."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sstream.hmm.clustering import ContextStatistics, frame_windows, grow_tree, sum_by_context
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import BEGIN, SINGLETON, Phones
from sstream.hmm.topologies.chain import Chain
from sstream.lang.lexicon import GARBAGE, SILENCE

SUBSAMPLE = 3
_ENOUGH_EXAMPLES = 20


def chain_hmm(aligned: Iterable[tuple[np.ndarray, np.ndarray]], old: Hmm, leaves: int, word_starts: bool) -> Hmm:
    """Build an LF-MMI HMM from pairs of features and their alignments under `old`, at the full frame rate.

    The tree asks only about the left context, and not about positions in a word. So each state of a phone trigram model
    determines its pdfs, and the denominator graph is no larger than that trigram model. With `word_starts`, a phone at
    a word's start counts as another phone, so that the network learns where words begin.
    """
    features, windows, classes = [], [], []
    for frames, labels in aligned:
        starts = old.transitions.starts_phone[labels]
        features.append(frames)
        windows.append(frame_windows(labels, old)[:, :2])
        classes.append(np.arange(len(labels)) - np.flatnonzero(starts)[np.cumsum(starts) - 1] >= SUBSAMPLE)
    statistics = sum_by_context(*map(np.concatenate, (features, windows, classes)))
    groups = _split_at_word_starts(old.phones, statistics) if word_starts else old.phones.base_ids
    tree = grow_tree(statistics, old.phones, leaves, groups)
    return replace(Hmm.from_tree(old.phones, tree, Chain()), frame_subsampling=SUBSAMPLE)


def _split_at_word_starts(phones: Phones, statistics: ContextStatistics) -> np.ndarray:
    """Number the base phones, with two numbers for each that is common both at a word's start and after it."""
    starts = phones.at(BEGIN, SINGLETON) & ~np.isin(phones.bases, [SILENCE, GARBAGE])
    halves = 2 * phones.base_ids + starts
    is_first = statistics.states == 0
    frames = np.zeros(2 * phones.base_ids.max() + 2)
    np.add.at(frames, halves[statistics.windows[is_first, 1]], statistics.sums[is_first, 0])
    is_common = frames.reshape(-1, 2).min(axis=1) >= _ENOUGH_EXAMPLES * SUBSAMPLE
    return np.unique(2 * phones.base_ids + (starts & is_common[phones.base_ids]), return_inverse=True)[1]
