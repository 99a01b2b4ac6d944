"""CTC decoding without a language model: the likeliest token of each frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.lang.tokens import BROKEN_CHARACTER, Tokens, join_tokens


class GreedyWords(NamedTuple):
    """A word runs from the frame of its first token up to, and not including, the frame after its last."""

    words: list[str]
    starts: np.ndarray
    ends: np.ndarray
    confidences: np.ndarray


def greedy_words(best: np.ndarray, logprobs: np.ndarray, tokens: Tokens) -> GreedyWords:
    """Read words off each frame's `best` token, and its log-posterior.

    A word's confidence is the probability of the best path over its frames and over half of the pause on each side,
    since a doubtful blank may hide a letter. A word whose bytes make no whole characters has the confidence 0.
    """
    is_new = np.diff(best, prepend=-1) != 0
    word_of_frame = np.cumsum(is_new & (tokens.starts_word[best] | (best == tokens.separator)))
    spoken = np.flatnonzero(tokens.is_spoken[best])
    groups = np.split(spoken, np.flatnonzero(np.diff(word_of_frame[spoken])) + 1)
    found = [(join_tokens(tokens.names[token] for token in best[frames[is_new[frames]]]), frames) for frames in groups]
    words = [word for word, _ in found if word]
    starts, ends = (
        np.array([frames[at] for word, frames in found if word], np.int32) + shift for at, shift in ((0, 0), (-1, 1))
    )
    edges = np.concatenate([starts[:1] * 0, (ends[:-1] + starts[1:]) // 2])
    totals = np.add.reduceat(logprobs, edges) if words else np.zeros(0)
    is_whole = [BROKEN_CHARACTER not in word for word in words]
    return GreedyWords(words, starts, ends, (np.exp(totals) * is_whole).astype(np.float32))
