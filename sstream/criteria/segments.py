"""Frame weights under which each HMM state, or each phone, counts once in the loss however long it lasts.

A state's loss is the mean cross-entropy of its frames, and a phone's loss is the mean loss of its states. Both losses
are frame cross-entropy under these weights, so confidence weights simply multiply them.
"""

from typing import Literal

import numpy as np

from sstream.hmm.transitions import Transitions

Segment = Literal["state", "phone"]


def segment_numbers(labels: np.ndarray, transitions: Transitions, kind: Segment) -> np.ndarray:
    """Number the states or phones of an alignment from 0, and return the number for each frame."""
    starts = ~transitions.is_loop[labels] if kind == "state" else transitions.starts_phone[labels]
    starts[:1] = False
    return np.cumsum(starts)


def segment_weights(labels: np.ndarray, transitions: Transitions, kind: Segment) -> np.ndarray:
    """Return a weight for each frame of an alignment, such that the weights of each state or phone sum to 1."""
    states = segment_numbers(labels, transitions, "state")
    weights = 1 / np.bincount(states)[states]
    segments = segment_numbers(labels, transitions, kind)
    return weights / np.bincount(segments, weights)[segments]
