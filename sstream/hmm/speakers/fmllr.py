"""Linear transforms of the features that make a GMM likelier (Gales, 1998 and 1999): fMLLR and MLLT.

Both maximise β log|det A| + Σ_i (w_i·k_i - w_i G_i w_i / 2) over the rows w_i of a matrix whose square part is A.
With γ the posterior of a Gaussian (μ, σ²) at a frame x, and β = Σ γ:

    fMLLR, for one speaker     ξ = [x, 1]     G_i = Σ γ/σ_i² ξ ξᵀ     k_i = Σ γ μ_i/σ_i² ξ
    MLLT, for all speakers     d = x - μ      G_i = Σ γ/σ_i² d dᵀ     k_i = 0

With the other rows fixed, the best w_i is (α c_i + k_i) G_i⁻¹. Here c_i is column i of A⁻¹, and α solves
α² c_i G_i⁻¹ c_i + α c_i G_i⁻¹ k_i = β. Statistics are one flat array [β, k, the upper triangles of G], so they add up.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from sstream.hmm.gmm import Gmm
from sstream.kernel import kernel, vector_kernel

_SWEEPS = 20
_BLOCK_FRAMES = 512


def fmllr_statistics(gmm: Gmm, features: np.ndarray, posteriors: scipy.sparse.csr_array) -> np.ndarray:
    """Accumulate the fMLLR statistics of `features`. `posteriors` is [frames, Gaussians], and may be weighted."""
    _, means, variances = gmm.gaussians
    extended = np.column_stack([features, np.ones(len(features), np.float32)])
    first = (posteriors @ (means / variances)).T @ extended
    return _pack(posteriors.sum(), first, _weighted_outer_sums(posteriors @ (1 / variances), extended))


def prior_statistics(gmm: Gmm, frames: float) -> np.ndarray:
    """Return the expected statistics of `frames` frames drawn from the GMM itself.

    Added to a speaker's statistics, they pull the transform towards the identity.
    """
    weights, means, variances = gmm.gaussians
    counts, size = (frames * weights / weights.sum())[:, None], means.shape[1]
    extended = np.column_stack([means, np.ones(len(means))])
    second = _weighted_outer_sums(counts / variances, extended)
    rows, columns = np.triu_indices(size + 1)
    second[:, (rows == columns) & (rows < size)] += (counts / variances).T @ variances
    return _pack(frames, (counts * means / variances).T @ extended, second)


def estimate_fmllr(statistics: np.ndarray, dimension: int) -> np.ndarray:
    """Return the affine transform, of shape [dimension, dimension + 1], that is best for the statistics."""
    return _solve(statistics, dimension, dimension + 1)


def estimate_mllt(gmm: Gmm, features: np.ndarray, posteriors: scipy.sparse.csr_array) -> np.ndarray:
    """Return the square MLLT matrix, which is to be applied to both the features and the means."""
    _, means, variances = gmm.gaussians
    pairs, size = posteriors.tocoo(), features.shape[1]
    second = _weighted_outer_sums(pairs.data[:, None] / variances[pairs.col], features[pairs.row] - means[pairs.col])
    return _solve(_pack(pairs.data.sum(), np.zeros((size, size)), second), size, size)


def recentred(statistics: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Turn statistics for which the identity is best into statistics for which `transform` is best.

    They are those of the same frames after the inverse of `transform`.
    """
    rows, columns = transform.shape
    count, first, second = unpack_statistics(statistics, rows, columns)
    inverse = np.linalg.inv(np.vstack([transform, np.eye(1, columns, rows)]))
    above, right = np.triu_indices(columns)
    return _pack(count, first @ inverse.T, (inverse @ second @ inverse.T)[:, above, right])


def unpack_statistics(statistics: np.ndarray, rows: int, columns: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Return β, k of shape [rows, columns], and G of shape [rows, columns, columns]."""
    first, triangles = np.split(statistics[1:], [rows * columns])
    second, (above, right) = np.empty((rows, columns, columns)), np.triu_indices(columns)
    second[:, above, right] = second[:, right, above] = triangles.reshape(rows, -1)
    return statistics[0], first.reshape(rows, columns), second


def _pack(count: float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate([[count], first.ravel(), second.ravel()])


def _solve(statistics: np.ndarray, rows: int, columns: int) -> np.ndarray:
    count, first, second = unpack_statistics(statistics, rows, columns)
    matrix, inverses = np.eye(rows, columns), np.linalg.inv(second + 1e-6 * np.eye(columns))
    for _ in range(_SWEEPS):
        _update_rows(matrix, np.linalg.inv(matrix[:, :rows]), count, first, inverses)
    return matrix


def _weighted_outer_sums(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the upper triangle of Σ weight v vᵀ over the `vectors` v, for each column of `weights`."""
    total = np.zeros((weights.shape[1], vectors.shape[1] * (vectors.shape[1] + 1) // 2))
    weights, vectors = weights.astype(np.float32), np.ascontiguousarray(vectors, np.float32)
    for first in range(0, len(vectors), _BLOCK_FRAMES):
        total += weights[first : first + _BLOCK_FRAMES].T @ _triangles(vectors[first : first + _BLOCK_FRAMES])
    return total


@vector_kernel
def _triangles(vectors: np.ndarray) -> np.ndarray:
    """Return the flattened upper triangle of v vᵀ for each row v."""
    size = vectors.shape[1]
    products = np.empty((len(vectors), size * (size + 1) // 2), np.float32)
    for frame in range(len(vectors)):
        at = 0
        for row in range(size):
            rest, target = vectors[frame, row:], products[frame, at : at + size - row]
            for n in range(len(rest)):
                target[n] = rest[0] * rest[n]
            at += size - row
    return products


@kernel
def _update_rows(
    matrix: np.ndarray, inverse: np.ndarray, count: float, first: np.ndarray, inverses: np.ndarray
) -> None:
    """Update each row of `matrix` once, in place. `count` is β, `first` is k, and `inverses` holds each G_i⁻¹.

    `inverse` is A⁻¹, and is kept up to date after each row by the Sherman-Morrison formula.
    """
    rows, columns = matrix.shape
    along, base, change = np.empty(columns), np.empty(columns), np.empty(rows)
    for i in range(rows):
        a = b = 0.0
        for n in range(columns):
            along[n] = base[n] = 0
            for m in range(columns):
                along[n] += inverses[i, n, m] * inverse[m, i] if m < rows else 0.0
                base[n] += inverses[i, n, m] * first[i, m]
            if n < rows:
                a, b = a + inverse[n, i] * along[n], b + inverse[n, i] * base[n]
        alpha = (np.sqrt(b * b + 4 * a * count) - b) / (2 * a)  # the root that keeps the determinant's sign
        change[:] = 0
        for n in range(columns):
            step = alpha * along[n] + base[n] - matrix[i, n]
            matrix[i, n] += step
            for m in range(rows if n < rows else 0):
                change[m] += step * inverse[n, m]
        for n in range(rows):
            factor = inverse[n, i] / (1 + change[i])
            for m in range(rows):
                inverse[n, m] -= factor * change[m]
