"""Measures of a lattice's quality: its oracle word errors and its depth."""

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice


def oracle_errors(lattice: Lattice, reference: np.ndarray) -> int:
    """Return the fewest word errors of any path. A reference word outside the vocabulary can be given as -1."""
    return int(_oracle_errors(lattice.first_arc(), lattice.target, lattice.word, reference.astype(np.int32)))


def depth(lattice: Lattice) -> float:
    """Return the mean number of arcs that cross a frame, like Kaldi's `lattice-depth`.

    An arc has one label for each frame that it covers, so the number of labels is the total length of all arcs.
    """
    return len(lattice.labels) / max(int(lattice.state_frames()[-1]), 1)


@kernel
def _oracle_errors(first_arc: np.ndarray, target: np.ndarray, word: np.ndarray, reference: np.ndarray) -> int:
    """`errors[state, n]` is the fewest errors of a path that reaches `state` and accounts for `n` reference words.

    States are in topological order and the last is final, so one pass is enough. An arc with word 0 has no word.
    """
    errors = np.full((len(first_arc) - 1, len(reference) + 1), 1 << 30, np.int32)
    errors[0, 0] = 0
    for state in range(len(errors)):
        here = errors[state]
        for n in range(len(reference)):
            here[n + 1] = min(here[n + 1], here[n] + 1)  # a deletion
        for arc in range(first_arc[state], first_arc[state + 1]):
            there = errors[target[arc]]
            for n in range(len(here)):
                there[n] = min(there[n], here[n] + (word[arc] != 0))  # an insertion
                if word[arc] and n:
                    there[n] = min(there[n], here[n - 1] + (word[arc] != reference[n - 1]))  # a match or substitution
    return errors[-1, -1]
