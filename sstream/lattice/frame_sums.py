"""Sum the entries of a [frames, columns] matrix along a lattice's arcs, and spread values from the arcs back."""

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice


def sum_along_arcs(lattice: Lattice, matrix: np.ndarray, column_of_label: np.ndarray) -> np.ndarray:
    """For each arc, sum `matrix[frame, column_of_label[label]]` over the arc's frames."""
    starts = lattice.state_frames()[lattice.source]
    return _gather(starts, lattice.first_label, lattice.labels, column_of_label, np.ascontiguousarray(matrix))


def spread_over_arcs(lattice: Lattice, values: np.ndarray, column_of_label: np.ndarray, columns: int) -> np.ndarray:
    """Return a [frames, columns] matrix, in which each arc has added its value at each of its frames and labels.

    This is the transpose of `sum_along_arcs`.
    """
    frames = lattice.state_frames()
    matrix = np.zeros((frames[-1], columns))
    _scatter(frames[lattice.source], lattice.first_label, lattice.labels, column_of_label, values, matrix)
    return matrix


@kernel
def _gather(
    starts: np.ndarray, first: np.ndarray, labels: np.ndarray, column: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    sums = np.empty(len(starts))
    for arc in range(len(starts)):
        total = 0.0
        for n in range(first[arc + 1] - first[arc]):
            total += matrix[starts[arc] + n, column[labels[first[arc] + n]]]
        sums[arc] = total
    return sums


@kernel
def _scatter(
    starts: np.ndarray,
    first: np.ndarray,
    labels: np.ndarray,
    column: np.ndarray,
    values: np.ndarray,
    matrix: np.ndarray,
) -> None:
    for arc in range(len(starts)):
        for n in range(first[arc + 1] - first[arc]):
            matrix[starts[arc] + n, column[labels[first[arc] + n]]] += values[arc]
