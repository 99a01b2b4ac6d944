"""Confidences from the network's own posteriors of the best path's states (Zhang, Liu and Hain, 2014).

A word's score is its mean log-posterior, and a sentence's the mean of its words' scores. Each confidence is the
exponential of a score, which keeps the order and lies between 0 and 1.
"""

import numpy as np

from sstream.confidence.evidence import Evidence


def network_word(evidence: Evidence) -> np.ndarray:
    return np.exp(_word_scores(evidence))


def network_sentence(evidence: Evidence) -> np.ndarray:
    """Return the sentence's confidence, repeated for each of its words."""
    return np.full(len(evidence.words), np.exp(_word_scores(evidence).mean()))


def _word_scores(evidence: Evidence) -> np.ndarray:
    assert evidence.logposteriors is not None
    running = np.append(0, np.cumsum(evidence.logposteriors, dtype=np.float64))
    return (running[evidence.ends] - running[evidence.starts]) / (evidence.ends - evidence.starts)
