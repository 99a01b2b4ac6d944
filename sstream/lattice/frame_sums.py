"""Between a matrix with a row for each frame, and a number for each arc of a lattice."""

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice


def sum_along_arcs(lattice: Lattice, matrix: np.ndarray, column_of_label: np.ndarray) -> np.ndarray:
    """For each arc, the sum over its frames of the entry that its label picks."""
    starts = lattice.state_frames()[lattice.source]
    return _gather(starts, lattice.first_label, lattice.labels, column_of_label, np.ascontiguousarray(matrix))


def spread_over_arcs(lattice: Lattice, values: np.ndarray, column_of_label: np.ndarray, columns: int) -> np.ndarray:
    """The transpose of that: [frames, columns], in which each arc has added its value to its entries."""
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
