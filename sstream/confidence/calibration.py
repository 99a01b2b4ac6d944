"""Logistic regressions from confidences to probabilities of being right (Veselý, 2017, 7.2.2 and 7.4.3)."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit

from sstream.confidence.evidence import Evidence
from sstream.confidence.frames import scaled_frame_confidences
from sstream.confidence.logistic import fit_logistic, logit
from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel

_OWN_BIAS_ABOVE = 20  # a word seen more often than this gets a bias of its own
_MIN_FRAMES = 100
_MAX_WORD_COST = 25.0

# For each word, the log of its number of phones, and its unigram log-probability.
WordFacts = dict[str, tuple[float, float]]


def word_facts(words: Sequence[str], lexicon: Lexicon, lm: NgramModel) -> WordFacts:
    """Return two calibration features for each word: its log number of phones and its unigram log-probability."""
    costs = np.minimum(lm.unigram_costs()[lm.ids(words)], _MAX_WORD_COST).tolist()
    lengths = (len(lexicon.pronounce(word)[0].phones) for word in words)
    return {word: (float(np.log(length)), -cost) for word, length, cost in zip(words, lengths, costs, strict=True)}


class WordCalibration(NamedTuple):
    """A logistic regression on the logit of a word's confidence, its `word_facts` and its identity.

    Each of the `common` words has a bias of its own, and all other words share one bias. A word that was joined
    from subwords has no facts but its length.
    """

    facts: WordFacts
    common: dict[str, int]
    weights: np.ndarray

    @classmethod
    def fit(cls, facts: WordFacts, words: Sequence[str], confidences: np.ndarray, right: np.ndarray) -> WordCalibration:
        """Fit the regression to recognised `words`, their `confidences`, and whether each word was `right`."""
        common = [word for word, count in sorted(Counter(words).items()) if count > _OWN_BIAS_ABOVE]
        blank = cls(facts, {word: number for number, word in enumerate(common, 1)}, np.zeros(0))
        return blank._replace(weights=fit_logistic(blank._inputs(words, confidences), right))

    def __call__(self, words: Sequence[str], confidences: np.ndarray) -> np.ndarray:
        return expit(self._inputs(words, confidences) @ self.weights)

    def _inputs(self, words: Sequence[str], confidences: np.ndarray) -> scipy.sparse.csr_array:
        facts = np.reshape([self.facts.get(word) or (math.log(len(word)), 0.0) for word in words], (-1, 2))
        identities = np.array([self.common.get(word, 0) for word in words], np.int64)
        one_hot = scipy.sparse.eye_array(len(self.common) + 1, format="csr")[identities]
        return scipy.sparse.hstack([np.column_stack([np.ones(len(words)), logit(confidences), facts]), one_hot], "csr")


class FrameCalibration(NamedTuple):
    """A logistic regression on the logit of a frame's confidence, with a bias and a slope for each pdf.

    A pdf with too few frames uses the weights fitted to its phone or, failing that, to all frames.
    """

    weights: np.ndarray

    @classmethod
    def fit(cls, hmm: Hmm, pdfs: np.ndarray, confidences: np.ndarray, right: np.ndarray) -> FrameCalibration:
        inputs = np.column_stack([np.ones(len(pdfs)), logit(confidences)])
        phone_of = np.zeros(hmm.pdfs, np.int64)
        phone_of[hmm.transitions.pdf[1:]] = hmm.phones.base_ids[hmm.transitions.phone[1:]]
        weights = np.tile(fit_logistic(inputs, right), (hmm.pdfs, 1))
        for group_of in phone_of, np.arange(hmm.pdfs):
            groups = group_of[pdfs]
            for group in np.flatnonzero(np.bincount(groups) >= _MIN_FRAMES):
                members = np.flatnonzero(groups == group)
                weights[group_of == group] = fit_logistic(inputs[members], right[members])
        return cls(weights)

    def __call__(self, pdfs: np.ndarray, confidences: np.ndarray) -> np.ndarray:
        return expit(self.weights[pdfs, 0] + self.weights[pdfs, 1] * logit(confidences))


class Calibration(NamedTuple):
    words: WordCalibration
    frames: FrameCalibration


def calibrated_word(evidence: Evidence) -> np.ndarray:
    """Return the calibrated probability that each word is right."""
    assert evidence.calibration is not None
    return evidence.calibration.words(evidence.words, evidence.word_confidences)


def calibrated_frame(evidence: Evidence) -> np.ndarray:
    """Return the calibrated probability that each frame's pdf is right."""
    assert evidence.calibration is not None
    return evidence.calibration.frames(evidence.pdfs, scaled_frame_confidences(evidence))
