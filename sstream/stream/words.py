"""The words of an utterance with their times and weights, for batches of waveforms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch


class TimedWords(NamedTuple):
    """Times are in seconds of the example's audio. The words of a transcript have none, and span the whole of it."""

    words: list[str]
    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_transcript(cls, text: str | None, seconds: float) -> TimedWords:
        words = (text or "").split()
        return cls(words, np.zeros(len(words)), np.full(len(words), seconds), np.ones(len(words)))


def stack_words(rows: Sequence[TimedWords]) -> dict[str, Any]:
    """Return the fields of a `Batch` that hold words."""
    padded = np.zeros((3, len(rows), max(len(row.words) for row in rows)), np.float32)
    for number, (words, *values) in enumerate(rows):
        padded[:, number, : len(words)] = values
    starts, ends, weights = map(torch.from_numpy, padded)
    return {"words": [row.words for row in rows], "word_starts": starts, "word_ends": ends, "word_weights": weights}
