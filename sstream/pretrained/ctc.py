"""A CTC model from transformers, as a source of token log-posteriors for each frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from shard_tools.errors import InputError
from sstream.features.settings import FRAME_SECONDS
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.framing import Framing
from sstream.pretrained.tokenizer import read_tokenizer
from sstream.runner.runtime import Runtime


class BestTokens(NamedTuple):
    """The likeliest tokens [frames, count] of each frame, the best first, and their log-posteriors."""

    numbers: np.ndarray
    logprobs: np.ndarray

    @classmethod
    def of(cls, logprobs: np.ndarray, count: int) -> BestTokens:
        numbers = np.argsort(-logprobs, axis=1, kind="stable")[:, :count]
        return cls(numbers, np.take_along_axis(logprobs, numbers, axis=1))

    def spread(self, outputs: int) -> np.ndarray:
        """Return log-posteriors [frames, outputs]. The other tokens share the remaining probability equally."""
        rest = -np.expm1(logsumexp(self.logprobs, axis=1, keepdims=True))
        others = np.log(np.maximum(rest / max(outputs - self.numbers.shape[1], 1), 1e-30))
        scores = np.minimum(others, self.logprobs[:, -1:]).astype(np.float32).repeat(outputs, axis=1)
        np.put_along_axis(scores, self.numbers, self.logprobs, axis=1)
        return scores


class CtcModel:
    """In float32, an utterance gets the same words whichever others are in its batch.

    Without a `runtime`, `network` is left as it was loaded, to be inspected, changed or trained.
    """

    def __init__(self, model: PretrainedModel, runtime: Runtime | None = None) -> None:
        self._name, self.network = model.origin.name, architecture_of(model).load(model)
        self._framing = framing = Framing(model, self.network, runtime)
        self.extractor, self.sample_rate = framing.extractor, framing.sample_rate
        self.frame_seconds = framing.frame_seconds
        self.tokenizer = read_tokenizer(model, self.network.config, framing.silence)
        self.tokens, self.spell = self.tokenizer.tokens, self.tokenizer.spell

    @property
    def frame_subsampling(self) -> int:
        """The number of sstream's frames in one of the model's. Graphs and fine-tuning need a whole number."""
        if self.frame_seconds != round(self.frame_seconds, 2):
            length = f"{1000 * self.frame_seconds:.3g} ms"
            raise InputError(f"{self._name} can only decode greedily: its frames of {length} are no multiple of 10 ms")
        return round(self.frame_seconds / FRAME_SECONDS)

    def logprobs(self, waveform: np.ndarray) -> np.ndarray:
        """Return [frames, tokens], for audio of any length."""
        [pieces] = self._framing([waveform], lambda logits: logits.float().log_softmax(dim=2).cpu().numpy())
        return np.concatenate(pieces)

    def best_tokens(self, waveforms: Sequence[np.ndarray], count: int) -> list[BestTokens]:
        """Return the `count` likeliest tokens of each frame. Only these leave the device."""
        found = self._framing(waveforms, lambda logits: top_tokens(logits, count).cpu().numpy())
        return [BestTokens(both[:, 0].astype(np.int32), both[:, 1]) for both in map(np.concatenate, found)]


def top_tokens(logits: torch.Tensor, count: int) -> torch.Tensor:
    """Return [rows, frames, 2, count], with the tokens' numbers and their log-posteriors, so that one copy does."""
    logprobs, numbers = logits.float().log_softmax(dim=2).topk(min(count, logits.shape[2]))
    return torch.stack([numbers.float(), logprobs], dim=2)
