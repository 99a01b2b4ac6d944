"""Forward-backward: the posterior probability of each arc, and of each pdf at each frame."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from sstream.kernel import inner_kernel, kernel
from sstream.lattice.lattice import Lattice, Scales


def forward_backward(lattice: Lattice, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return alpha and beta: the log of the summed probability of all paths into each state, and out of each state."""
    return _forward_backward(lattice.source, lattice.target, costs, lattice.states)


def arc_posteriors(lattice: Lattice, scales: Scales) -> np.ndarray:
    costs = lattice.costs(scales)
    alpha, beta = forward_backward(lattice, costs)
    return np.exp(alpha[lattice.source] - costs + beta[lattice.target] - beta[0])


def frame_posteriors(lattice: Lattice, scales: Scales, pdf_of_label: np.ndarray) -> scipy.sparse.csr_array:
    """Return the posterior of each pdf at each frame, as a sparse [frames, pdfs] matrix whose rows sum to 1."""
    cells = lattice.label_frames(), pdf_of_label[lattice.labels]
    shape = lattice.state_frames()[-1], pdf_of_label.max() + 1
    return scipy.sparse.csr_array((np.repeat(arc_posteriors(lattice, scales), lattice.arc_frames), cells), shape)


@inner_kernel
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@kernel
def _forward_backward(
    source: np.ndarray, target: np.ndarray, costs: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray]:
    alpha, beta = np.full(states, -np.inf), np.full(states, -np.inf)
    alpha[0] = beta[-1] = 0
    for arc in range(len(source)):
        alpha[target[arc]] = log_add(alpha[target[arc]], alpha[source[arc]] - costs[arc])
    for arc in range(len(source) - 1, -1, -1):
        beta[source[arc]] = log_add(beta[source[arc]], beta[target[arc]] - costs[arc])
    return alpha, beta
