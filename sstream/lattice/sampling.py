"""Paths drawn at random from a lattice."""

import math

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice
from sstream.lattice.posteriors import forward_backward


def sample_paths(lattice: Lattice, costs: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Draw paths with probability exp(-cost) / Z, one for each of `uniforms`, which are random numbers in [0, 1).

    Returns the arcs of all paths, the number of the path that each arc is on, and log Z.
    """
    beta = forward_backward(lattice, costs)[1]
    seeds = (uniforms * 2.0**53).astype(np.uint64)
    return *_sample(lattice.first_arc(), lattice.target, costs, beta, seeds), float(beta[0])


@kernel
def _sample(
    first_arc: np.ndarray, target: np.ndarray, costs: np.ndarray, beta: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Walk forward once for each seed, choosing arcs with a 64-bit linear congruential generator."""
    arcs, paths = [0], [0]
    for path in range(len(seeds)):
        state, random = 0, seeds[path]
        while state < len(beta) - 1:
            random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            remaining, arc = (random >> np.uint64(11)) / 2.0**53, first_arc[state]
            while arc + 1 < first_arc[state + 1]:
                remaining -= math.exp(beta[target[arc]] - costs[arc] - beta[state])
                if remaining < 0:
                    break
                arc += 1
            arcs.append(arc)
            paths.append(path)
            state = target[arc]
    return np.array(arcs)[1:], np.array(paths)[1:]
