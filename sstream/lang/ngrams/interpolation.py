"""Mix two n-gram models into one back-off model, as SRILM's `ngram -mix-lm` does.

Each n-gram of either model gets the mixture's exact probability. Each history's back-off weight then takes up what its
n-grams leave.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress, zip_longest

import numpy as np

from sstream.kernel import int64, kernel
from sstream.lang.ngrams.model import (
    END_ID,
    UNKNOWN_ID,
    Automaton,
    NgramModel,
    Ngrams,
    advance,
    build_model,
    ngram_tables,
)
from sstream.ragged import offsets

_ITERATIONS = 30


def interpolate_ngrams(first: NgramModel, second: NgramModel, weight: float) -> NgramModel:
    """Return (1 - weight) · first + weight · second, over the words of both. A model gives 0 to words it lacks."""
    known = first.ids(second.words).astype(np.int64)
    is_new = (known == UNKNOWN_ID) & (np.arange(len(known)) != UNKNOWN_ID)
    words = [*first.words, *compress(second.words, is_new)]
    known[is_new] = np.arange(len(first.words), len(words))
    in_second = np.full(len(words), len(second.words))
    in_second[known] = np.arange(len(known))
    tables: list[Ngrams] = []
    for own, other in zip_longest(ngram_tables(first), ngram_tables(second)):
        ngrams = _distinct(np.concatenate([*([own.words] if own else []), *([known[other.words]] if other else [])]))
        mixed = (1 - weight) * _probabilities(first.automaton, ngrams)
        mixed += weight * _probabilities(second.automaton, in_second[ngrams])
        if tables:
            _set_backoffs(tables, words, ngrams, mixed)
        with np.errstate(divide="ignore"):
            tables.append(Ngrams(ngrams, np.log(mixed), np.zeros(len(mixed))))
    return build_model(words, tables)


def best_mixture(first: NgramModel, second: NgramModel, sentences: Sequence[list[str]]) -> tuple[float, float]:
    """Return the weight of `second` that predicts the sentences best, and their perplexity as a share of the first's.

    The perplexity is over the words that `first` has.
    """
    own, other = (
        np.concatenate([_word_probabilities(lm, each) for each in _numbered(lm, sentences)]) for lm in (first, second)
    )
    own, other, weight = own[own + other > 0], other[own + other > 0], 0.5
    for _ in range(_ITERATIONS):
        weight = float(np.mean(weight * other / ((1 - weight) * own + weight * other)))
    ratios = 1 - weight + weight * other[own > 0] / own[own > 0]
    return weight, float(np.exp(-np.log(np.maximum(ratios, 1e-30)).mean()))


def _numbered(lm: NgramModel, sentences: Sequence[list[str]]) -> list[np.ndarray]:
    ids = lm.ids([word for sentence in sentences for word in sentence])
    return np.split(ids, offsets(np.array(list(map(len, sentences))))[1:-1])


def _word_probabilities(lm: NgramModel, ids: np.ndarray) -> list[float]:
    state, found = lm.start, []
    for word in (*ids.tolist(), END_ID):
        state, cost = advance(lm.automaton, state, word)
        found.append(0.0 if word == UNKNOWN_ID else math.exp(-cost))
    return found


def _keys(ngrams: np.ndarray) -> np.ndarray:
    """Return one value for each row. The values sort as the rows do."""
    return np.ascontiguousarray(ngrams, ">u4").view(f"V{4 * ngrams.shape[1]}")[:, 0]


def _distinct(ngrams: np.ndarray) -> np.ndarray:
    return ngrams[np.unique(_keys(ngrams), return_index=True)[1]]


def _set_backoffs(tables: list[Ngrams], words: Sequence[str], ngrams: np.ndarray, probabilities: np.ndarray) -> None:
    """Fill in the back-off weights of the last table, whose n-grams are the histories of `ngrams`."""
    shorter = _probabilities(build_model(words, tables).automaton, np.ascontiguousarray(ngrams[:, 1:]))
    history = np.searchsorted(_keys(tables[-1].words), _keys(ngrams[:, :-1]))
    left, left_below = (
        np.maximum(1 - np.bincount(history, each, len(tables[-1].words)), 1e-6) for each in (probabilities, shorter)
    )
    tables[-1].backoff[:] = np.log(left / left_below)


@kernel
def _probabilities(lm: Automaton, ngrams: np.ndarray) -> np.ndarray:
    """Return the probability of each row's last word after its other words."""
    found = np.empty(len(ngrams))
    for row in range(len(ngrams)):
        state, cost = int64(0), 0.0
        for word in ngrams[row]:
            state, cost = advance(lm, state, int64(word))
        found[row] = math.exp(-cost)
    return found
