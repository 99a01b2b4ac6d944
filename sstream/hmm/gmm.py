"""A diagonal-covariance Gaussian mixture for each pdf."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sstream.kernel import kernel, vector_kernel
from sstream.ragged import group_offsets, offsets, ranges

_MIN_FRAMES_TO_UPDATE = 10
_MIN_FRAMES_TO_SPLIT = 20
_VARIANCE_FLOOR = 0.01  # as a share of the variance of all frames
_OCCUPANCY_POWER = 0.25
_MIN_POSTERIOR = 1e-3
_LOGLIKE_BEAM = 8.0  # a Gaussian this far below the best one adds under 0.04%


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def projection(self) -> np.ndarray:
        """Return the matrix that maps [1, x, x²] to each Gaussian's weighted log-density."""
        norm = (np.log(2 * np.pi * self.variances) + self.means**2 / self.variances).sum(axis=1)
        parts = [np.log(self.weights) - norm / 2, self.means / self.variances, -0.5 / self.variances]
        return np.column_stack(parts).T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Gmm:
    """The mixtures of all pdfs in flat arrays. Pdf `p` owns the Gaussians from `first[p]` up to `first[p + 1]`."""

    first: np.ndarray
    gaussians: Mixture

    @classmethod
    def from_mixtures(cls, mixtures: list[Mixture]) -> Gmm:
        first = offsets(np.array([len(mixture.weights) for mixture in mixtures]))
        return cls(first, Mixture(*(np.concatenate(part) for part in zip(*mixtures, strict=True))))

    @classmethod
    def flat(cls, pdfs: int, features: np.ndarray) -> Gmm:
        """Return a model in which every pdf is one Gaussian with the global mean and variance of `features`."""
        mean = features.mean(axis=0, keepdims=True, dtype=np.float64)
        variance = features.var(axis=0, keepdims=True, dtype=np.float64) + 1e-6
        return cls.from_mixtures([Mixture(np.ones(1), mean, variance)] * pdfs)

    @property
    def pdfs(self) -> int:
        return len(self.first) - 1

    def mixture(self, pdf: int) -> Mixture:
        return Mixture(*(part[self.first[pdf] : self.first[pdf + 1]] for part in self.gaussians))

    def loglikes(self, features: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods as a [frames, pdfs] array."""
        return _score(features, self._projection, self.first)

    def some_loglikes(self, features: np.ndarray, pdfs: np.ndarray) -> np.ndarray:
        """Return `loglikes` with only the columns `pdfs` computed, and the others 0. An alignment needs few pdfs."""
        counts = np.diff(self.first)[pdfs]
        projection, first = self._rows[ranges(self.first[pdfs], counts)].T, offsets(counts)
        loglikes = np.zeros((len(features), self.pdfs), np.float32)
        loglikes[:, pdfs] = _score(features, projection, first)
        return loglikes

    def posteriors(
        self, features: np.ndarray, pdfs: np.ndarray, weights: np.ndarray | None = None
    ) -> scipy.sparse.csr_array:
        """Return the [frames, Gaussians] posteriors within each frame's aligned pdf, times the frame's weight."""
        counts = np.diff(self.first)[pdfs]
        gaussians, first = ranges(self.first[pdfs], counts), offsets(counts)
        shares = _gaussian_posteriors(moments(features.astype(np.float32)), self._rows, gaussians, first)
        shares *= shares > _MIN_POSTERIOR
        shares *= 1 if weights is None else np.repeat(weights, counts)
        posteriors = scipy.sparse.csr_array((shares, gaussians, first), (len(pdfs), self.first[-1]))
        posteriors.eliminate_zeros()
        return posteriors

    def transformed(self, matrix: np.ndarray) -> Gmm:
        """Return the model for features under the affine transform `matrix`. Covariances stay diagonal."""
        weights, means, variances = self.gaussians
        linear, offset = matrix[:, :-1].T, matrix[:, -1]
        return Gmm(self.first, Mixture(weights, means @ linear + offset, variances @ linear**2))

    def refitted(self, features: np.ndarray, posteriors: scipy.sparse.csr_array) -> Gmm:
        """Re-estimate the means and variances on other `features` of the frames that gave `posteriors`."""
        statistics = (posteriors.T @ moments(features)).astype(np.float64)
        means, variances = mean_and_variance(statistics)
        seen, old = statistics[:, :1] >= _MIN_FRAMES_TO_UPDATE / 2, self.gaussians
        variances = np.maximum(variances, _VARIANCE_FLOOR * features.var(axis=0) + 1e-6)
        means, variances = np.where(seen, means, old.means), np.where(seen, variances, old.variances)
        return Gmm(self.first, Mixture(old.weights, means, variances))

    @cached_property
    def _projection(self) -> np.ndarray:
        return self.gaussians.projection()

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.ascontiguousarray(self._projection.T)


def moments(features: np.ndarray) -> np.ndarray:
    """Return [1, x, x²] for each frame x. Sums of these rows are a diagonal Gaussian's sufficient statistics."""
    return np.column_stack([np.ones(len(features), features.dtype), features, features**2])


def mean_and_variance(statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance, given summed `moments` in the last axis of `statistics`."""
    mean, square = np.split(statistics[..., 1:] / np.maximum(statistics[..., :1], 1e-10), 2, axis=-1)
    return mean, square - mean**2


def reestimate(gmm: Gmm, features: np.ndarray, pdfs: np.ndarray, gaussians: int, rng: np.random.Generator) -> Gmm:
    """Do one EM step on frames aligned to `pdfs`, then split Gaussians until there are about `gaussians` in all."""
    order, first = np.argsort(pdfs, kind="stable"), group_offsets(pdfs, gmm.pdfs)
    floor = _VARIANCE_FLOOR * features[:: len(features) // 50_000 + 1].var(axis=0) + 1e-6
    counts = np.diff(first)
    shares = counts**_OCCUPANCY_POWER
    sizes = np.minimum(np.rint(gaussians * shares / shares.sum()), counts // _MIN_FRAMES_TO_SPLIT)
    mixtures = []
    for pdf in range(gmm.pdfs):
        mixture = _update(gmm.mixture(pdf), features[order[first[pdf] : first[pdf + 1]]], floor)
        while len(mixture.weights) < sizes[pdf]:
            mixture = _split_heaviest(mixture, rng)
        mixtures.append(mixture)
    return Gmm.from_mixtures(mixtures)


def _score(features: np.ndarray, projection: np.ndarray, first: np.ndarray) -> np.ndarray:
    blocks = np.array_split(features, len(features) // 256 + 1)
    return np.concatenate([_sum_mixtures(moments(block) @ projection, first) for block in blocks])


def _update(mixture: Mixture, frames: np.ndarray, floor: np.ndarray) -> Mixture:
    """Do one EM step on a mixture, and drop the Gaussians that got too few frames."""
    rows = moments(frames)
    scores = rows @ mixture.projection()
    shares = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -50))
    statistics = ((shares / shares.sum(axis=1, keepdims=True)).T @ rows).astype(np.float64)
    statistics = statistics[statistics[:, 0] >= _MIN_FRAMES_TO_UPDATE]
    if not len(statistics):
        return mixture
    means, variances = mean_and_variance(statistics)
    return Mixture(statistics[:, 0] / statistics[:, 0].sum(), means, np.maximum(variances, floor))


def _split_heaviest(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    heaviest = int(mixture.weights.argmax())
    weights, means, variances = (np.concatenate([part, part[[heaviest]]]) for part in mixture)
    perturbation = 0.1 * np.sqrt(variances[heaviest]) * rng.standard_normal(means.shape[1])
    weights[[heaviest, -1]] /= 2
    means[heaviest] += perturbation
    means[-1] -= perturbation
    return Mixture(weights, means, variances)


@kernel
def _sum_mixtures(scores: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the log-sum-exp of the Gaussians' scores for each frame and pdf."""
    loglikes = np.empty((len(scores), len(first) - 1), np.float32)
    for frame in range(len(scores)):
        row = scores[frame]
        for pdf in range(len(first) - 1):
            best = row[first[pdf]]
            for gaussian in range(first[pdf] + 1, first[pdf + 1]):
                best = max(best, row[gaussian])
            total = np.float32(0)
            for gaussian in range(first[pdf], first[pdf + 1]):
                if row[gaussian] > best - _LOGLIKE_BEAM:
                    total += math.exp(row[gaussian] - best)
            loglikes[frame, pdf] = best + math.log(total)
    return loglikes


@vector_kernel
def _gaussian_posteriors(
    rows: np.ndarray, projections: np.ndarray, gaussians: np.ndarray, first: np.ndarray
) -> np.ndarray:
    shares = np.empty(len(gaussians), np.float32)
    for frame in range(len(rows)):
        best, total = np.float32(-np.inf), np.float32(0)
        for at in range(first[frame], first[frame + 1]):
            score, projection = np.float32(0), projections[gaussians[at]]
            for n in range(len(projection)):
                score += rows[frame, n] * projection[n]
            shares[at], best = score, max(best, score)
        for at in range(first[frame], first[frame + 1]):
            shares[at] = math.exp(shares[at] - best)
            total += shares[at]
        for at in range(first[frame], first[frame + 1]):
            shares[at] /= total
    return shares
