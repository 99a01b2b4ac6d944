"""Linear discriminant analysis."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.sparse

_RIDGE = 1e-4


def estimate_lda(frames: Iterable[tuple[np.ndarray, np.ndarray]], classes: int, dimension: int) -> np.ndarray:
    """Return the affine LDA transform to `dimension` dimensions, given batches of features and their classes.

    The transformed features have mean 0 and unit within-class covariance.
    """
    counts, sums, scatter = np.zeros(classes), np.zeros((classes, 1)), np.zeros((1, 1))
    for features, labels in frames:
        size = len(labels)
        members = scipy.sparse.csr_array((np.ones(size), (labels, np.arange(size))), (classes, size))
        counts = counts + members.sum(axis=1)
        sums = sums + members @ features
        scatter = scatter + features.T @ features
    mean = sums.sum(axis=0) / counts.sum()
    scatter_of_means = (sums.T / np.maximum(counts, 1)) @ sums
    within = (scatter - scatter_of_means) / counts.sum() + _RIDGE * np.eye(len(mean))
    between = scatter_of_means / counts.sum() - np.outer(mean, mean)
    directions = scipy.linalg.eigh(between, within)[1][:, ::-1][:, :dimension].T
    return np.column_stack([directions, -directions @ mean])
