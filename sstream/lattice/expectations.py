"""One forward-backward pass that also carries a quantity which adds up along paths, such as an accuracy.

With v the sum of a path's values, the pass finds E[v], and for each arc a its posterior γ(a) and E[v | a]. The
derivative of E[v] by the arc's log-probability is γ(a) (E[v | a] - E[v]).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice
from sstream.lattice.posteriors import forward_backward


class Expectation(NamedTuple):
    """`value` is E[v]. For each arc, `posteriors` holds γ(a), and `gradients` the derivative of E[v] by the arc's
    log-probability.
    """

    value: float
    posteriors: np.ndarray
    gradients: np.ndarray


def expectation(lattice: Lattice, costs: np.ndarray, values: np.ndarray) -> Expectation:
    """Compute the expected sum of the arcs' `values` along a path, whose probability is proportional to exp(-cost)."""
    alpha, beta = forward_backward(lattice, costs)
    return Expectation(*_expect(lattice.source, lattice.target, costs, values, alpha, beta))


@kernel
def _expect(
    source: np.ndarray, target: np.ndarray, costs: np.ndarray, values: np.ndarray, alpha: np.ndarray, beta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """`before` is the expected value of the paths into each state, and `after` of the paths out of each state."""
    before, after = np.zeros(len(alpha)), np.zeros(len(alpha))
    posteriors, gradients = np.empty(len(source)), np.empty(len(source))
    for arc in range(len(source)):
        s, t = source[arc], target[arc]
        before[t] += math.exp(alpha[s] - costs[arc] - alpha[t]) * (before[s] + values[arc])
    for arc in range(len(source) - 1, -1, -1):
        s, t = source[arc], target[arc]
        after[s] += math.exp(beta[t] - costs[arc] - beta[s]) * (after[t] + values[arc])
        posteriors[arc] = math.exp(alpha[s] - costs[arc] + beta[t] - beta[0])
        gradients[arc] = posteriors[arc] * (before[s] + values[arc] + after[t] - before[-1])
    return before[-1], posteriors, gradients
