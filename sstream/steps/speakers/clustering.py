"""Group the embeddings of a recording into speakers, without being told how many there are.

Pieces of a few seconds are first clustered into too many groups. Then, in turn, each cell goes to the likeliest group
under a model in which speakers seldom change, and the two groups that are most alike are joined. The mean of a small
group is noisy, and so far from every other. The distance between groups allows for that. It
grows if the segmentation tells the two apart, which it can do where their embeddings are alike, as on a telephone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.cluster import hierarchy

from sstream.kernel import kernel

SAME_SPEAKER_DISTANCE = 0.15
"""Groups are joined up to this cosine distance between their means."""
_PIECE_CELLS, _MOST_PIECES, _MOST_GROUPS, _FIRST_DISTANCE = 6, 2000, 100, 0.15
_NOISE_SECONDS = 0.3  # The mean of t seconds of one voice lies this many seconds divided by t from the true mean.
_TOLD_APART_DISTANCE, _PRIOR_SQUARE_SECONDS = 0.2, 10.0
_FEWEST_SECONDS = 2.0
_CHANGE_IN_A_STRETCH, _CHANGE_AT_A_PAUSE = 0.12, 0.015  # in cosines times seconds


class Voices(NamedTuple):
    """The cells into which the stretches of one speaker are cut, and the times of the overlaps between those stretches.

    `spans` has each cell's start and end in seconds. `local_speakers` is from the method of `Stretches`.
    """

    spans: np.ndarray
    stretch: np.ndarray
    embeddings: np.ndarray
    local_speakers: Any
    overlapped: np.ndarray


def assign_speakers(voices: Voices, distance: float = SAME_SPEAKER_DISTANCE) -> np.ndarray:
    """Return a speaker's number for each cell."""
    embeddings, stretch, seconds = voices.embeddings, voices.stretch, np.diff(voices.spans)[:, 0]
    penalties = np.where(np.diff(stretch, prepend=-1), _CHANGE_AT_A_PAUSE, _CHANGE_IN_A_STRETCH)
    centres = _first_centres(embeddings, seconds, stretch)
    while True:
        speakers = _smooth_path(embeddings @ centres.T * seconds[:, None], penalties)
        sums, sizes = _sums(embeddings, seconds, speakers)
        kept = sizes >= min(_FEWEST_SECONDS, sizes.max())
        sums, sizes, count = sums[kept], sizes[kept], len(centres)
        centres = _of_length_one(sums)
        apart = 1 - centres @ centres.T - _NOISE_SECONDS * (1 / sizes + 1 / sizes[:, None]) + 2 * np.eye(len(sizes))
        apart += _TOLD_APART_DISTANCE * _told_apart(_sums(voices.local_speakers, seconds, speakers)[0][kept])
        one, other = np.unravel_index(apart.argmin(), apart.shape)
        if apart[one, other] < distance:
            sums[one] += sums[other]
            centres = _of_length_one(np.delete(sums, other, axis=0))
        elif len(centres) == count:
            return speakers


def _told_apart(local_seconds: Any) -> np.ndarray:
    """Return for each pair of groups how far the windows in which both are heard take them for different people."""
    by_window = local_seconds[:, 0::3] + local_seconds[:, 1::3] + local_seconds[:, 2::3]
    together, same = ((each @ each.T).toarray() for each in (by_window, local_seconds))
    return np.asarray((together - same) / (together + _PRIOR_SQUARE_SECONDS))


def _first_centres(embeddings: np.ndarray, seconds: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    starts_piece = (np.arange(len(stretch)) - np.searchsorted(stretch, stretch)) % _PIECE_CELLS == 0
    sums, sizes = _sums(embeddings, seconds, np.cumsum(starts_piece) - 1)
    long = sums[sizes >= min(1.0, sizes.max())]
    sample = long[:: len(long) // _MOST_PIECES + 1]  # The distances between all pairs are held in memory.
    if len(sample) < 2:
        return _of_length_one(sample)
    tree = hierarchy.linkage(sample, "average", "cosine")
    groups = hierarchy.fcluster(
        tree, max(_FIRST_DISTANCE, tree[-_MOST_GROUPS, 2] if len(tree) >= _MOST_GROUPS else 0), "distance"
    )
    return _of_length_one(_sums(sample, np.ones(len(sample)), groups - 1)[0])


def _sums(vectors: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the weighted sum of each group's vectors, and its total weight."""
    members = scipy.sparse.csr_array((weights.astype(np.float32), (groups, np.arange(len(groups)))))
    return members @ vectors, members.sum(axis=1)


def _of_length_one(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9))


@kernel
def _smooth_path(scores: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the groups with the highest sum of `scores` [cells, groups], less a penalty for each change."""
    totals, came_from = scores[0].copy(), np.zeros(scores.shape, np.int16)
    for cell in range(1, len(scores)):
        best = totals.argmax()
        changed = totals[best] - penalties[cell]
        for group in range(len(totals)):
            came_from[cell, group] = group if totals[group] >= changed else best
            totals[group] = max(totals[group], changed) + scores[cell, group]
    path = np.full(len(scores), totals.argmax())
    for cell in range(len(scores) - 1, 0, -1):
        path[cell - 1] = came_from[cell, path[cell]]
    return path
