"""Greedy decoding of a transducer, for a batch of utterances at once.

At each step, the joint network combines an utterance's present frame with the state of its prediction network. It
gives a token or the blank. A token-and-duration transducer (Xu and others, 2023) also gives the number of frames to
skip. A plain one moves on by one frame after a blank. Every utterance takes its step at once, through `torch.where`, so
the host never has to know what was chosen. It only asks every so many steps whether all have ended.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.framing import Framing
from sstream.pretrained.tokenizer import read_tokenizer
from sstream.runner.runtime import Runtime

_STEPS_BETWEEN_CHECKS = 16


class Emissions(NamedTuple):
    """An utterance's steps, blanks too: each one's token, its log-posterior, its frame, and how far it moves on."""

    tokens: np.ndarray
    logprobs: np.ndarray
    frames: np.ndarray
    durations: np.ndarray


class TransducerModel:
    """The encoder runs in the model's precision, and the small decoder always in float32."""

    def __init__(self, model: PretrainedModel, runtime: Runtime) -> None:
        network = architecture_of(model).load(model)
        self._encode, self._config = Framing(model, network, runtime), network.config
        self._decoder, self._joint = (part.to(runtime.torch_device).eval() for part in (network.decoder, network.joint))
        self.tokens = read_tokenizer(model, network.config, np.zeros((1, network.config.vocab_size))).tokens
        self.frame_seconds = self._encode.frame_seconds

    @torch.inference_mode()
    def __call__(self, waveforms: Sequence[np.ndarray]) -> list[Emissions]:
        """The windows of a long utterance are joined after the encoder, so no word is cut in two."""
        encoded = self._encode(waveforms, torch.Tensor.float)
        lengths = np.array([sum(map(len, pieces)) for pieces in encoded])
        frames = torch.cat([piece for pieces in encoded for piece in pieces])
        search, steps = GreedySearch(self._decoder, self._joint, self._config, frames, lengths), list[torch.Tensor]()
        while not steps or not search.has_ended():
            steps += [search.step() for _ in range(_STEPS_BETWEEN_CHECKS)]
        by_utterance = torch.stack(steps).permute(2, 1, 0).cpu().numpy()
        return [_emissions(own, length) for own, length in zip(by_utterance, lengths, strict=True)]


def _emissions(steps: np.ndarray, length: int) -> Emissions:
    """Drop the steps that an utterance took past its last frame, while the others went on."""
    tokens, logprobs, frames, durations = steps[:, steps[2] < length]
    return Emissions(tokens.astype(np.int32), logprobs, frames.astype(np.int32), durations.astype(np.int32))


class GreedySearch:
    """The state of the search in a batch. `encoded` has the frames of all its utterances, one after another."""

    def __init__(self, decoder: Any, joint: Any, config: Any, encoded: torch.Tensor, lengths: np.ndarray) -> None:
        def on_device(values: Any) -> torch.Tensor:
            return torch.as_tensor(values).to(encoded.device, non_blocking=True)

        self._decoder, self._joint, self._config, self._encoded = decoder, joint, config, encoded
        self._firsts, self._lengths = on_device(np.cumsum(lengths) - lengths), on_device(lengths)
        self._durations = on_device(list(config.durations)) if hasattr(config, "durations") else None
        self._frames, self._tokens_at_frame = torch.zeros_like(self._lengths), torch.zeros_like(self._lengths)
        self._prediction, self._state = self._predict(torch.full_like(self._lengths, config.blank_token_id), None)

    def has_ended(self) -> bool:
        return bool((self._frames >= self._lengths).all())

    def step(self) -> torch.Tensor:
        """Take a step in each utterance, and return [4, utterances] with the fields of `Emissions`."""
        config, frames = self._config, self._frames
        logits = self._joint(self._prediction, self._encoded[self._firsts + frames.minimum(self._lengths - 1)])
        logprobs, tokens = logits[:, : config.vocab_size].log_softmax(dim=1).max(dim=1)
        is_token = tokens != config.blank_token_id
        durations = (
            0 * frames if self._durations is None else self._durations[logits[:, config.vocab_size :].argmax(dim=1)]
        )
        must_move = ~is_token | (self._tokens_at_frame + 1 >= config.max_symbols_per_step)
        durations = durations.maximum(must_move)
        self._frames, self._tokens_at_frame = frames + durations, (self._tokens_at_frame + 1) * (durations == 0)
        prediction, state = self._predict(tokens, self._state)
        self._prediction = prediction.where(is_token[:, None], self._prediction)
        self._state = tuple(new.where(is_token[:, None], old) for new, old in zip(state, self._state, strict=True))
        return torch.stack([tokens, logprobs, frames, durations])

    def _predict(self, tokens: torch.Tensor, state: Any) -> tuple[torch.Tensor, Any]:
        output, state = self._decoder.lstm(self._decoder.embedding(tokens)[:, None], state)
        return self._decoder.decoder_projector(output[:, 0]), state
