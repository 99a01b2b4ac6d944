"""Oracle confidences, which use the reference transcript. They show what a perfect confidence measure would gain."""

import kaldialign
import numpy as np

from sstream.confidence.evidence import Evidence, Truth
from sstream.lang.lexicon import fold_case

_GAP = ""


def oracle_word(evidence: Evidence) -> np.ndarray:
    """Return 1 for each word that matches the reference in the edit-distance alignment, and 0 for other words."""
    return np.array([ref == hyp for ref, hyp in _pairs(evidence) if hyp != _GAP], np.float32)


def oracle_sentence(evidence: Evidence) -> np.ndarray:
    """Return the sentence's word accuracy, repeated for each of its words."""
    errors = sum(ref != hyp for ref, hyp in _pairs(evidence))
    return np.full(len(evidence.words), max(1 - errors / max(len(_truth(evidence).words), 1), 0))


def oracle_phone(evidence: Evidence) -> np.ndarray:
    """Return whether each frame has the reference's phone, ignoring the phone's position in the word."""
    bases = evidence.hmm.phones.base_ids[evidence.hmm.transitions.phone]
    return bases[evidence.labels] == bases[_truth(evidence).labels]


def oracle_state(evidence: Evidence) -> np.ndarray:
    """Return whether each frame has the reference's pdf."""
    return evidence.pdfs == evidence.hmm.transitions.pdf[_truth(evidence).labels]


def _truth(evidence: Evidence) -> Truth:
    assert evidence.truth is not None
    return evidence.truth


def _pairs(evidence: Evidence) -> list[tuple[str, str]]:
    """Return the edit-distance alignment as (reference, hypothesis) pairs, with `_GAP` for a missing word."""
    ref, hyp = (fold_case(words, evidence.cased_words) for words in (_truth(evidence).words, evidence.words))
    return list(kaldialign.align(ref, hyp, _GAP))
