"""Most frames of a CTC model are surely blank. The search skips them, and they are put back into its lattice."""

from __future__ import annotations

import math

import numpy as np

from sstream.lattice.lattice import Lattice
from sstream.ragged import offsets

_SURELY_BLANK = math.log(0.99)


def frames_to_search(best: np.ndarray, logprobs: np.ndarray, blank: int) -> np.ndarray:
    """Return the numbers of the frames to keep, given each frame's `best` token and its log-posterior.

    The first of each run of sure blanks stays, to part double letters.
    """
    is_blank = (best == blank) & (logprobs > _SURELY_BLANK)
    return np.flatnonzero(~(is_blank & np.append(False, is_blank[:-1])))


def restore_frames(lattice: Lattice, kept: np.ndarray, frames: int, blank_label: int) -> Lattice:
    """Turn a lattice over the frames `kept` into one over all `frames`, with blanks for those that were skipped."""
    first = offsets(np.diff(kept, append=frames)[lattice.label_frames()])
    labels = np.full(first[-1], blank_label, np.int32)
    labels[first[:-1]] = lattice.labels
    return lattice._replace(first_label=first[lattice.first_label], labels=labels)
