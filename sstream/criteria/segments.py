"""Losses in which each HMM state, or each phone, counts once however long it lasts.

A state's loss is the mean cross-entropy of its frames, and a phone's the mean loss of its states. Both are frame
cross-entropy under these weights, so confidence weights simply multiply them.
"""

from typing import Literal

import numpy as np

from sstream.hmm.transitions import Transitions

Segment = Literal["state", "phone"]


def segment_numbers(labels: np.ndarray, transitions: Transitions, kind: Segment) -> np.ndarray:
    """For each frame of an alignment, which of its states or phones it lies in."""
    starts = ~transitions.is_loop[labels] if kind == "state" else transitions.starts_phone[labels]
    starts[:1] = False
    return np.cumsum(starts)


def segment_weights(labels: np.ndarray, transitions: Transitions, kind: Segment) -> np.ndarray:
    """They sum to 1 over each segment."""
    states = segment_numbers(labels, transitions, "state")
    weights = 1 / np.bincount(states)[states]
    segments = segment_numbers(labels, transitions, kind)
    return weights / np.bincount(segments, weights)[segments]
