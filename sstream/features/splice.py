"""Splice frames with their neighbours, and apply affine transforms to features."""

import numpy as np


def splice(features: np.ndarray, reach: int) -> np.ndarray:
    """Concatenate frames t - reach to t + reach for each t. The first and last frames are repeated past the ends."""
    at = np.clip(np.arange(len(features))[:, None] + np.arange(-reach, reach + 1), 0, max(len(features) - 1, 0))
    return features[at].reshape(len(features), at.shape[1] * features.shape[1])


def apply_affine(matrix: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Apply an affine transform to each frame. The last column of `matrix` is the offset."""
    matrix = matrix.astype(np.float32, copy=False)
    return features @ matrix[:, :-1].T + matrix[:, -1]


def compose(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the affine transform that applies `first`, and then `second`."""
    return second @ np.vstack([first, np.eye(1, first.shape[1], first.shape[1] - 1)])
