"""Train the recurrent language model."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, START_ID
from sstream.lang.sentences import Text
from sstream.models.neural_lm import NeuralLm
from sstream.train.schedule import one_cycle

_BATCH_WORDS = 1536
_LONGEST_SENTENCE = 100
_LEARNING_RATE = 6e-3


def train_neural_lm(
    text: Text, width: int, epochs: int, seed: int, report: Callable[[float, str], object] = lambda done, detail: None
) -> NeuralLm:
    counts = np.bincount(text.ids, minlength=len(text.words)).astype(np.float64)
    counts[: len(SPECIAL_WORDS)] = np.inf
    ranked = np.argsort(-counts, kind="stable")
    ids = np.argsort(ranked)[text.ids]
    sentences = [s[:_LONGEST_SENTENCE] for s in np.split(ids, np.flatnonzero(ids == END_ID)[:-1] + 1)]
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        lm = NeuralLm([text.words[n] for n in ranked], width)
        optimizer = torch.optim.AdamW(lm.parameters(), _LEARNING_RATE, weight_decay=0.02, fused=True)
        for epoch in range(epochs):
            batches, cost, words = _batches(sentences, rng), 0.0, 0
            for number, batch in enumerate(batches):
                optimizer.param_groups[0]["lr"] = _LEARNING_RATE * one_cycle((epoch + number / len(batches)) / epochs)
                logprobs = lm(nn.utils.rnn.pad_sequence([torch.from_numpy(s) for s in batch], True, START_ID))
                optimizer.zero_grad()
                (-logprobs.mean()).backward()
                nn.utils.clip_grad_norm_(lm.parameters(), 1.0)
                optimizer.step()
                cost, words = cost - logprobs.sum().item(), words + len(logprobs)
                report(epoch + (number + 1) / len(batches), f"training perplexity {math.exp(cost / words):.0f}")
    return lm.eval()


def _batches(sentences: list[np.ndarray], rng: np.random.Generator) -> list[list[np.ndarray]]:
    """Group sentences of similar length into batches, and return the batches in random order."""
    lengths = np.array([len(sentence) for sentence in sentences])
    order = np.argsort(lengths + 4 * rng.random(len(lengths)))
    groups = np.split(order, np.flatnonzero(np.diff(np.cumsum(lengths[order]) // _BATCH_WORDS)) + 1)
    return [[sentences[n] for n in groups[group]] for group in rng.permutation(len(groups))]
