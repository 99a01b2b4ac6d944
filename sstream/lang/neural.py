"""A small recurrent language model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn

from sstream.lang.ngram import END_ID, SPECIAL_WORDS, START_ID, match_words
from sstream.lang.sentences import Text
from sstream.train.schedule import one_cycle

_CLUSTER_EDGES = (1000, 5000, 25000)
_BATCH_WORDS = 1536
_LONGEST_SENTENCE = 100
_LEARNING_RATE = 6e-3
_DROPOUT = 0.1


class NeuralLm(nn.Module):
    """One LSTM layer and an adaptive softmax. `words` is `SPECIAL_WORDS`, then the rest from the commonest down."""

    def __init__(self, words: Sequence[str], width: int) -> None:
        super().__init__()
        self.words, self.width = tuple(words), width
        self.embedding = nn.Embedding(len(words), width // 2)
        nn.init.normal_(self.embedding.weight, std=0.2)
        self.lstm = nn.LSTM(width // 2, width, batch_first=True)
        edges = [edge for edge in _CLUSTER_EDGES if edge < len(words)] or [len(words) - 1]
        self.output = nn.AdaptiveLogSoftmaxWithLoss(width, len(words), edges, div_value=2, head_bias=True)

    def ids(self, words: Sequence[str]) -> np.ndarray:
        """Each word's id: of its own spelling, else of its commonest other letter case, else of `<unk>`."""
        return match_words(words, self.words, range(len(self.words) - 1, -1, -1))

    def forward(self, sentences: torch.Tensor) -> torch.Tensor:
        """The log-probability of each word after <s>, for sentences padded with <s>."""
        inputs, targets = sentences[:, :-1], sentences[:, 1:]
        hidden = self.lstm(nn.functional.dropout(self.embedding(inputs), _DROPOUT, self.training))[0][
            targets != START_ID
        ]
        return self.output(nn.functional.dropout(hidden, _DROPOUT, self.training), targets[targets != START_ID]).output

    def initial_state(self) -> np.ndarray:
        return self.advance(np.zeros((1, 2 * self.width), np.float32), np.array([START_ID]))[0]

    @torch.inference_mode()
    def advance(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """States [count, 2 * width], each moved on by its word."""
        hidden, cell = (part.contiguous() for part in torch.from_numpy(states)[None].chunk(2, dim=2))
        _, after = self.lstm(self.embedding(torch.from_numpy(words).long())[:, None], (hidden, cell))
        return torch.cat(after, dim=2)[0].numpy()

    @torch.inference_mode()
    def costs(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        return -self.output(torch.from_numpy(states[:, : self.width]), torch.from_numpy(words).long()).output.numpy()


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
    """Sentences of about one length together, the batches in random order."""
    lengths = np.array([len(sentence) for sentence in sentences])
    order = np.argsort(lengths + 4 * rng.random(len(lengths)))
    groups = np.split(order, np.flatnonzero(np.diff(np.cumsum(lengths[order]) // _BATCH_WORDS)) + 1)
    return [[sentences[n] for n in groups[group]] for group in rng.permutation(len(groups))]
