"""Confidences that know the true transcript. They show what a perfect confidence would gain, and are for analysis."""

import kaldialign
import numpy as np

from sstream.confidence.evidence import Evidence, Truth
from sstream.lang.lexicon import fold_case

_GAP = ""


def oracle_word(evidence: Evidence) -> np.ndarray:
    """1 for a word that the scoring alignment finds right, else 0."""
    return np.array([ref == hyp for ref, hyp in _pairs(evidence) if hyp != _GAP], np.float32)


def oracle_sentence(evidence: Evidence) -> np.ndarray:
    """The sentence's word accuracy, on each of its words."""
    errors = sum(ref != hyp for ref, hyp in _pairs(evidence))
    return np.full(len(evidence.words), max(1 - errors / max(len(_truth(evidence).words), 1), 0))


def oracle_phone(evidence: Evidence) -> np.ndarray:
    """1 for a frame in the right phone, whatever its position in the word."""
    bases = evidence.hmm.phones.base_ids[evidence.hmm.transitions.phone]
    return bases[evidence.labels] == bases[_truth(evidence).labels]


def oracle_state(evidence: Evidence) -> np.ndarray:
    return evidence.pdfs == evidence.hmm.transitions.pdf[_truth(evidence).labels]


def _truth(evidence: Evidence) -> Truth:
    assert evidence.truth is not None
    return evidence.truth


def _pairs(evidence: Evidence) -> list[tuple[str, str]]:
    ref, hyp = (fold_case(words, evidence.cased_words) for words in (_truth(evidence).words, evidence.words))
    return list(kaldialign.align(ref, hyp, _GAP))
