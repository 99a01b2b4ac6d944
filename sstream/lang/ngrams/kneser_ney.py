"""Interpolated, modified Kneser-Ney smoothing (Chen and Goodman, 1998).

    p(w | h) = (a(hw) - D(a(hw))) / a(h·) + γ(h) p(w | h less its first word)

`a` is the plain count at the highest order and after <s>. Elsewhere it is the number of distinct words seen before
the n-gram. D takes one of three values, for counts of 1, 2 and more, and γ(h) is the share that the discounts freed.
Below the unigrams lies a uniform distribution.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sstream.lang.ngrams.model import END_ID, START_ID, Ngrams

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


class _Counts(NamedTuple):
    """The distinct n-grams of one order, and how often each was `seen`.

    `history` and `shorter` index the order below: the n-gram without its last word, and without its first word.
    """

    words: np.ndarray
    seen: np.ndarray
    history: np.ndarray
    shorter: np.ndarray


def estimate(
    text: np.ndarray,
    vocabulary: int,
    order: int,
    min_count: int = 1,
    base: np.ndarray | None = None,
    starts: ArrayLike = START_ID,
) -> list[Ngrams]:
    """Estimate the n-grams of each order from `text`: word ids, with each sentence between <s> and </s>.

    Above the unigrams, n-grams seen fewer than `min_count` times are pruned. The back-off weights take up exactly the
    probability that the kept n-grams leave, so the model still sums to one after pruning.

    `base` marks the words of the uniform distribution, by default all but <s>. Sentences can begin with other `starts`
    in place of <s>, which are then not predicted either.
    """
    levels = _count(text, vocabulary, order)
    base = np.arange(vocabulary) != START_ID if base is None else base
    lower = base / base.sum()
    tables: list[Ngrams] = []
    keeps = [np.ones(vocabulary, bool), *(level.seen >= min_count for level in levels[1:])]
    for n, (level, keep) in enumerate(zip(levels, keeps, strict=True)):
        counts = level.seen.copy()
        if n + 1 < len(levels):
            inside = ~np.isin(level.words[:, 0], starts)
            counts[inside] = np.bincount(levels[n + 1].shorter, minlength=len(counts))[inside]
        counts[np.isin(level.words[:, -1], starts)] = 0
        discounts = _discounts(counts)
        totals = np.bincount(level.history, counts)[level.history]
        freed = np.bincount(level.history, discounts)[level.history]
        probability = (counts - discounts + freed * lower[level.shorter]) / totals
        if tables:
            left, left_below = (
                np.maximum(1 - np.bincount(level.history, keep * p, len(lower)), 1e-12)
                for p in (probability, lower[level.shorter])
            )
            tables[-1].backoff[:] = np.log(left / left_below)
        with np.errstate(divide="ignore"):
            tables.append(Ngrams(level.words, np.log(probability), np.zeros(len(counts))))
        lower = probability
    pruned = (Ngrams(*(column[keep] for column in table)) for table, keep in zip(tables, keeps, strict=True))
    return [table for table in pruned if len(table.words)]


def _count(text: np.ndarray, vocabulary: int, order: int) -> list[_Counts]:
    ids = np.arange(vocabulary)
    levels = [_Counts(ids[:, None], np.bincount(text, minlength=vocabulary), np.zeros_like(ids), ids)]
    # `number` holds the index of the n-gram that starts at each position of the text.
    number, starts = text.astype(np.int64), np.arange(len(text))
    for n in range(1, order):
        starts = starts[text[starts + n - 1] != END_ID]
        if not len(starts):
            break
        keys = number[starts] * vocabulary + text[starts + n]
        distinct, first, found, count = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        history, word = np.divmod(distinct, vocabulary)
        words = np.column_stack([levels[-1].words[history], word])
        levels.append(_Counts(words, count, history, number[starts[first] + 1]))
        number[starts] = found
    return levels


def _discounts(counts: np.ndarray) -> np.ndarray:
    """Return the discount of each count, estimated from how many n-grams have the counts 1, 2, 3 and 4.

    Fixed discounts are used if there is too little text for that estimate.
    """
    seen = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]
    values = np.array(_FALLBACK_DISCOUNTS)
    if seen.all():
        k = np.arange(1, 4)
        estimated = k - (k + 1) * seen[0] / (seen[0] + 2 * seen[1]) * seen[1:] / seen[:-1]
        values = estimated if (estimated > 0).all() else values
    return np.append(0, values)[np.minimum(counts, 3)]
