"""Logistic regression by Newton's method, with a unit Gaussian prior on every weight."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit

_STEPS = 30
_LIMIT = 1e-5  # confidences of exactly 0 and 1 occur


def logit(probabilities: np.ndarray) -> np.ndarray:
    clipped = np.clip(np.asarray(probabilities, np.float64), _LIMIT, 1 - _LIMIT)
    return np.log(clipped / (1 - clipped))


def fit_logistic(inputs: Any, right: np.ndarray) -> np.ndarray:
    """Return the weights that predict `right` from `inputs`.

    `inputs` is a dense or sparse [examples, weights] matrix, and must include the constant column for the bias.
    """
    weights = np.zeros(inputs.shape[1])
    for _ in range(_STEPS):
        predicted = expit(inputs @ weights)
        hessian = inputs.T @ (inputs * (predicted * (1 - predicted))[:, None])
        hessian = hessian.toarray() if scipy.sparse.issparse(hessian) else hessian
        step = np.linalg.solve(hessian + np.eye(len(weights)), inputs.T @ (right - predicted) - weights)
        weights += step
        if np.abs(step).max() < 1e-4:
            break
    return weights
