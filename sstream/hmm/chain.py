"""Build the tree and transitions of an LF-MMI model, which runs at a third of the features' frame rate."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sstream.hmm.clustering import frame_windows, grow_tree, sum_by_context
from sstream.hmm.hmm import Hmm
from sstream.hmm.topologies.chain import Chain

SUBSAMPLE = 3


def chain_hmm(aligned: Iterable[tuple[np.ndarray, np.ndarray]], old: Hmm, leaves: int) -> Hmm:
    """Build an LF-MMI HMM from pairs of features and their alignments under `old`, at the full frame rate.

    The tree asks only about the left context, and not about positions in a word. So each state of a phone trigram model
    determines its pdfs, and the denominator graph is no larger than that trigram model.
    """
    features, windows, classes = [], [], []
    for frames, labels in aligned:
        starts = old.transitions.starts_phone[labels]
        features.append(frames)
        windows.append(frame_windows(labels, old)[:, :2])
        classes.append(np.arange(len(labels)) - np.flatnonzero(starts)[np.cumsum(starts) - 1] >= SUBSAMPLE)
    statistics = sum_by_context(*map(np.concatenate, (features, windows, classes)))
    tree = grow_tree(statistics, old.phones, leaves, positions=False)
    return replace(Hmm.from_tree(old.phones, tree, Chain()), frame_subsampling=SUBSAMPLE)
