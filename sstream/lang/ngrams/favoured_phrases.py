"""Add words and phrases to an n-gram model, or make those that it has likelier."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sstream.lang.ngrams.arpa import MAX_ORDER
from sstream.lang.ngrams.model import UNKNOWN_ID, NgramModel, Ngrams, advance, build_model, ngram_tables

_LIKELY = math.log(0.9)  # The most that is given to the next word of a phrase.


def favour_phrases(lm: NgramModel, probabilities: Mapping[tuple[str, ...], float]) -> NgramModel:
    """Give each phrase at least this probability where the model backs off to its unigrams.

    No n-gram becomes less likely, so the model then sums to a little more than one. The words of a phrase past
    `MAX_ORDER` are added, but get no n-grams.
    """
    wanted = list(dict.fromkeys(word for phrase in probabilities for word in phrase))
    words, ids = list(lm.words), dict(zip(wanted, lm.ids(wanted).tolist(), strict=True))
    for word in (word for word in wanted if ids[word] == UNKNOWN_ID):
        ids[word] = len(words)
        words.append(word)
    added: dict[tuple[int, ...], float] = {}
    for phrase, probability in probabilities.items():
        numbers, level = tuple(ids[word] for word in phrase), math.log(probability)
        # A new word inside a phrase also gets a unigram, since a model must be able to back off for every word.
        unigrams = [((number,), level) for number in numbers if number >= len(lm.words)]
        for ngram, logprob in *_phrase_ngrams(lm, numbers[:MAX_ORDER], level), *unigrams:
            added[ngram] = max(logprob, added.get(ngram, -math.inf))
    tables = ngram_tables(lm)
    for order in range(1, max(map(len, added)) + 1):
        own = {ngram: logprob for ngram, logprob in added.items() if len(ngram) == order}
        table = Ngrams(np.array(list(own)).reshape(-1, order), np.array(list(own.values())), np.zeros(len(own)))
        tables[order - 1 : order] = [_overlay(table, tables[order - 1]) if order <= len(tables) else table]
    return build_model(words, tables)


def _phrase_ngrams(lm: NgramModel, phrase: tuple[int, ...], level: float) -> Sequence[tuple[tuple[int, ...], float]]:
    """Return each start of the phrase, with a log-probability for its last word that keeps `level` within reach."""
    ngrams, state, total = [], 0, 0.0
    for length, word in enumerate(phrase, 1):
        state, cost = advance(lm.automaton, state, word)
        needed = level - total - (len(phrase) - length) * _LIKELY
        logprob = max(-cost, min(needed, _LIKELY))
        ngrams.append((phrase[:length], logprob))
        total += logprob
    return ngrams


def _overlay(new: Ngrams, old: Ngrams) -> Ngrams:
    """Join two tables. An n-gram that both have gets its new probability, and keeps its back-off."""
    row_of = {tuple(old.words[row]): row for row in np.flatnonzero(np.isin(old.words[:, -1], new.words[:, -1]))}
    backoff = np.array([old.backoff[row_of[key]] if key in row_of else 0.0 for key in map(tuple, new.words)])
    # `build_model` takes the first of equal n-grams.
    return Ngrams(*map(np.concatenate, zip(new._replace(backoff=backoff), old, strict=True)))
