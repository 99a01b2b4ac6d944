"""An fMLLR transform that can be estimated from a few seconds of speech, since it has only a few dozen parameters.

A full transform has 1,640 parameters, and needs about a minute. But speakers differ in few ways, and the training
speakers show which. So a new speaker's transform is sought among

    W = I + Σ_j c_j D_j,    with the prior c ~ N(0, I),

much as in Kaldi's basis fMLLR (Povey and Yao, 2012). There are two kinds of direction D_j:

- the principal components of the training speakers' W - I, each scaled by its standard deviation;
- a shift of one cepstral coefficient. The mean of a short file depends on what is said in it, so mean normalisation
  leaves an error, which these directions can undo.

The estimate maximises s Q(W) - |c|² / 2, where Q is the objective of `fmllr.py`. The scale s is below 1 because
neighbouring frames are not independent. Q is quadratic in c, apart from its term β log|det A|.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sstream.hmm.speakers.fmllr import unpack_statistics

_MAX_COMPONENTS = 80
# The expected error of a normalised cepstral mean, in standard deviations of the cepstrum.
_MEAN_ERROR = 0.3
_FRAME_SCALE = 0.3
_MOST_STEPS, _LEAST_GAIN = 50, 1e-9


def speaker_directions(transforms: Sequence[np.ndarray], projection: np.ndarray, cepstra: int) -> np.ndarray:
    """Return the directions D, of shape [directions, dimension, dimension + 1].

    `transforms` are the training speakers'. `projection` is the LDA+MLLT transform of spliced frames, each of which
    has `cepstra` coefficients.
    """
    rows, columns = transforms[0].shape
    deviations = (np.stack(transforms) - np.eye(rows, columns)).reshape(len(transforms), -1)
    _, lengths, axes = np.linalg.svd(deviations / np.sqrt(len(transforms)), full_matrices=False)
    components = (lengths[:, None] * axes)[:_MAX_COMPONENTS].reshape(-1, rows, columns)
    shifts = np.zeros((cepstra, rows, columns))
    shifts[:, :, -1] = _MEAN_ERROR * projection[:, :-1].reshape(rows, -1, cepstra).sum(axis=1).T
    return np.concatenate([components, shifts]).astype(np.float32)


def estimate_in_subspace(statistics: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the most probable transform I + Σ c_j D_j, given a speaker's fMLLR statistics."""
    directions = directions.astype(np.float64)
    size, rows, columns = directions.shape
    count, first, second = unpack_statistics(_FRAME_SCALE * statistics, rows, columns)
    identity, by_row = np.eye(rows, columns), directions.transpose(1, 0, 2)
    linear = np.tensordot(directions, first - np.einsum("ijk,ik->ij", second, identity))
    quadratic = (by_row @ second @ by_row.transpose(0, 2, 1)).sum(axis=0) + np.eye(size)

    def transform(c: np.ndarray) -> np.ndarray:
        return identity + np.tensordot(c, directions, 1)

    def cost(c: np.ndarray) -> tuple[float, np.ndarray]:
        square = transform(c)[:, :rows]
        sign, log_determinant = np.linalg.slogdet(square)
        if sign <= 0:  # the transform would mirror the features
            return np.inf, np.zeros(size)
        gradient = quadratic @ c - linear - count * np.tensordot(directions[:, :, :rows], np.linalg.inv(square).T)
        return c @ quadratic @ c / 2 - c @ linear - count * log_determinant, gradient

    def hessian(c: np.ndarray) -> np.ndarray:
        relative = np.linalg.inv(transform(c)[:, :rows]) @ directions[:, :, :rows]
        return quadratic + count * np.tensordot(relative, relative, ((1, 2), (2, 1)))

    return transform(_newton(cost, hessian, np.zeros(size)))


def _newton(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]], hessian: Callable[[np.ndarray], np.ndarray], c: np.ndarray
) -> np.ndarray:
    """Minimise by Newton's method. Importing scipy.optimize for this would slow each start of `transcribe` by 0.2 s."""
    for _ in range(_MOST_STEPS):
        value, gradient = cost(c)
        curvatures, axes = np.linalg.eigh(hessian(c))
        step = axes @ (axes.T @ gradient / np.abs(curvatures).clip(min=1))  # downhill even where it is not convex
        while gradient @ step > _LEAST_GAIN and cost(c - step)[0] >= value:
            step /= 2
        if not gradient @ step > _LEAST_GAIN:
            break
        c = c - step
    return c
