"""Grow the state-tying decision tree from aligned frames.

A set of n frames, modelled by its own Gaussian, has log-likelihood -n/2 Σ log σ² plus a constant for each frame. The
change in this log-likelihood decides which phones are merged into question sets, and which leaves are split.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sstream.hmm.gmm import mean_and_variance, moments
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import BEGIN, END, INTERNAL, SINGLETON, Phones
from sstream.hmm.tree import Node, Tree
from sstream.lang.lexicon import GARBAGE, SILENCE

_MIN_LEAF_FRAMES = 40
_VARIANCE_FLOOR = 0.01  # features are scaled to unit variance first


class ContextStatistics(NamedTuple):
    """The sum of the frames' `moments` for each distinct pair of a phone window and an HMM state."""

    windows: np.ndarray
    states: np.ndarray
    sums: np.ndarray


def frame_windows(labels: np.ndarray, hmm: Hmm) -> np.ndarray:
    """Return the left, centre and right phone of each frame of an alignment, as a [frames, 3] array."""
    starts = hmm.transitions.starts_phone[labels]
    phones = np.pad(hmm.transitions.phone[labels[starts]], 1)
    return phones[np.cumsum(starts)[:, None] + np.arange(-1, 2)]


def gather_statistics(features: np.ndarray, alignments: Sequence[np.ndarray], hmm: Hmm) -> ContextStatistics:
    """Accumulate the statistics for tree building. `features` holds the frames of all `alignments`, concatenated."""
    windows = np.concatenate([frame_windows(labels, hmm) for labels in alignments])
    return sum_by_context(features, windows, hmm.transitions.hmm_state[np.concatenate(alignments)])


def sum_by_context(features: np.ndarray, windows: np.ndarray, states: np.ndarray) -> ContextStatistics:
    """Sum the frames that share a phone window and a state. The second phone of a window is the frame's own."""
    keys = np.column_stack([windows, states])
    distinct, key_of = np.unique(keys, axis=0, return_inverse=True)
    membership = scipy.sparse.csr_array((np.ones(len(keys), np.float32), (key_of, np.arange(len(keys)))))
    sums = membership @ moments(features / (features.std(axis=0) + 1e-6))
    return ContextStatistics(distinct[:, :-1], distinct[:, -1], sums.astype(np.float64))


def grow_tree(statistics: ContextStatistics, phones: Phones, leaves: int, groups: np.ndarray | None = None) -> Tree:
    """Start with one leaf per state of each base phone, and make the best split until there are `leaves` leaves.

    `groups` numbers the phones in place of their base phones. No question then asks about a phone's position in its
    word, so the groups of a window's phones determine its pdfs.
    """
    questions = _make_questions(statistics, phones, positions=groups is None)
    roots = Tree.monophone(phones.base_ids if groups is None else groups, int(statistics.states.max()) + 1).roots
    root_of = roots[statistics.windows[:, 1], statistics.states]
    context_free = np.isin(phones.bases, [SILENCE, GARBAGE])[statistics.windows[:, 1]]
    members = [np.flatnonzero((root_of == root) & ~context_free) for root in range(roots.max() + 1)]
    splits: dict[int, Node] = {}
    candidates: list[tuple[float, int, int, int]] = []

    def consider(node: int) -> None:
        gain, position, question = _best_split(statistics, members[node], questions)
        if gain > 0:
            heapq.heappush(candidates, (-gain, node, position, question))

    for root in range(len(members)):
        consider(root)
    while candidates and len(members) - len(splits) < leaves:
        _, node, position, question = heapq.heappop(candidates)
        yes = questions[question, statistics.windows[members[node], position]]
        splits[node] = Node(position, question, len(members), len(members) + 1)
        members += [members[node][yes], members[node][~yes]]
        consider(splits[node].yes)
        consider(splits[node].no)

    pdfs = iter(range(len(members)))
    nodes = [splits.get(node) or Node.leaf(next(pdfs)) for node in range(len(members))]
    return Tree(statistics.windows.shape[1], 1, roots, np.array(nodes), questions)


def _loglike(sums: np.ndarray) -> np.ndarray:
    variance = np.maximum(mean_and_variance(sums)[1], _VARIANCE_FLOOR)
    return -0.5 * sums[..., 0] * np.log(variance).sum(axis=-1)


def _best_split(statistics: ContextStatistics, rows: np.ndarray, questions: np.ndarray) -> tuple[float, int, int]:
    """Return the gain in log-likelihood, the window position and the question of the best split of `rows`."""
    sums = statistics.sums[rows]
    total = sums.sum(axis=0)
    yes = np.stack([questions[:, column] @ sums for column in statistics.windows[rows].T])
    gains = _loglike(yes) + _loglike(total - yes) - _loglike(total)
    gains[np.minimum(yes[..., 0], total[0] - yes[..., 0]) < _MIN_LEAF_FRAMES] = -np.inf
    position, question = np.unravel_index(gains.argmax(), gains.shape)
    return float(gains.max()), int(position), int(question)


def _make_questions(statistics: ContextStatistics, phones: Phones, positions: bool) -> np.ndarray:
    """Return a [questions, phones] mask: sets of phones that sound alike in one state, and sets by word position."""
    bases = int(phones.base_ids.max()) + 1
    sums = np.zeros((statistics.states.max() + 1, bases, statistics.sums.shape[1]))
    np.add.at(sums, (statistics.states, phones.base_ids[statistics.windows[:, 1]]), statistics.sums)
    by_sound = np.concatenate([_merge_bottom_up(state_sums) for state_sums in sums])[:, phones.base_ids]
    by_position = [phones.at(*where) for where in ([BEGIN, SINGLETON], [END, SINGLETON], [INTERNAL], [SINGLETON])]
    return np.unique(np.vstack([by_sound, *by_position]) if positions else by_sound, axis=0)


def _merge_bottom_up(sums: np.ndarray) -> np.ndarray:
    """Cluster phones by repeatedly merging the two most similar sets, and return every set that occurs."""
    sets = list(np.eye(len(sums), dtype=bool))
    current = np.array(sets)[sums[:, 0] > 0]
    while len(current) > 2:
        pooled = current @ sums
        own = _loglike(pooled)
        loss = own[:, None] + own - _loglike(pooled[:, None] + pooled)
        np.fill_diagonal(loss, np.inf)
        pair = list(np.unravel_index(loss.argmin(), loss.shape))
        sets.append(current[pair[0]] | current[pair[1]])
        current = np.vstack([np.delete(current, pair, axis=0), sets[-1]])
    return np.array(sets)
