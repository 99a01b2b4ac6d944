"""Confidences of HMM states and phones, repeated for each frame of the state or phone.

A state's score is its mean log-posterior, and a phone's the mean of its states' scores: the negatives of the
segment-level losses. Each confidence is the exponential of a score.
"""

import numpy as np

from sstream.confidence.evidence import Evidence
from sstream.criteria.segments import Segment, segment_numbers, segment_weights


def state_confidences(evidence: Evidence) -> np.ndarray:
    return _confidences(evidence, "state")


def phone_confidences(evidence: Evidence) -> np.ndarray:
    return _confidences(evidence, "phone")


def _confidences(evidence: Evidence, kind: Segment) -> np.ndarray:
    labels, transitions = evidence.labels, evidence.hmm.transitions
    numbers = segment_numbers(labels, transitions, kind)
    return np.exp(np.bincount(numbers, segment_weights(labels, transitions, kind) * evidence.logposteriors))[numbers]
