"""A small recurrent language model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from sstream.lang.ngrams.model import START_ID, match_words

_CLUSTER_EDGES = (1000, 5000, 25000)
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
        """Return each word's id. A word that is missing gets the id of its commonest other casing, or of `<unk>`."""
        return match_words(words, self.words, range(len(self.words) - 1, -1, -1))

    def forward(self, sentences: torch.Tensor) -> torch.Tensor:
        """Return the log-probability of each word after <s>, for sentences that are padded with <s>."""
        inputs, targets = sentences[:, :-1], sentences[:, 1:]
        hidden, _ = self.lstm(nn.functional.dropout(self.embedding(inputs), _DROPOUT, self.training))
        real = targets != START_ID
        return self.output(nn.functional.dropout(hidden[real], _DROPOUT, self.training), targets[real]).output

    def initial_state(self) -> np.ndarray:
        return self.advance(np.zeros((1, 2 * self.width), np.float32), np.array([START_ID]))[0]

    @torch.inference_mode()
    def advance(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Advance each of the LSTM `states` [count, 2 * width] by its word, and return the new states."""
        hidden, cell = (part.contiguous() for part in torch.from_numpy(states)[None].chunk(2, dim=2))
        _, after = self.lstm(self.embedding(torch.from_numpy(words).long())[:, None], (hidden, cell))
        return torch.cat(after, dim=2)[0].numpy()

    @torch.inference_mode()
    def costs(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Return the negated log-probability of each word, given its state."""
        return -self.output(torch.from_numpy(states[:, : self.width]), torch.from_numpy(words).long()).output.numpy()
