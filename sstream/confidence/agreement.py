"""Two recognisers' words, aligned by edit distance and voted on by confidence, as in ROVER (Fiscus, 1997)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import kaldialign
import numpy as np

_GAP = ""
_GAP_CONFIDENCE = 0.6  # How sure a recogniser counts as being that there is no word, where it has none.


class Vote(NamedTuple):
    """The word at `position` of the first (0) or second (1) `system` wins."""

    system: int
    position: int
    confidence: float


def vote(words: Sequence[Sequence[str]], confidences: Sequence[np.ndarray], weight: float) -> Iterator[Vote]:
    """`weight` is the second system's share.

    A word that both have gets a confidence from 0.5 to 1. Where they differ, the word with the higher weighted
    confidence wins, and gets at most 0.5: the less, the surer the other system was.
    """
    shares, reached = (1 - weight, weight), [0, 0]
    for pair in kaldialign.align(*words, _GAP):
        own = [_GAP_CONFIDENCE if word == _GAP else float(confidences[n][reached[n]]) for n, word in enumerate(pair)]
        scores = [share * confidence for share, confidence in zip(shares, own, strict=True)]
        winner = int(scores[1] > scores[0])
        if pair[0] == pair[1]:
            yield Vote(winner, reached[winner], (1 + sum(scores)) / 2)
        elif pair[winner] != _GAP:
            yield Vote(winner, reached[winner], own[winner] * (1 - scores[1 - winner]) / 2)
        reached = [count + (word != _GAP) for count, word in zip(reached, pair, strict=True)]
