"""Fine-tune Whisper on weighted words. Each token counts with the weight of its word."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from sstream.criteria.cross_entropy import weighted_cross_entropy
from sstream.features.augment import AugmentSettings
from sstream.lang.lexicon import UNKNOWN
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.architectures.whisper import load_processors, whisper_languages
from sstream.pretrained.whisper import FRAME_SECONDS, SAMPLE_RATE, WINDOW_SECONDS, WITHOUT_SPACES
from sstream.runner.runtime import mixed_precision
from sstream.stream.batch import Batch
from sstream.train.finetuning import FinetuneObjective, FinetuneSettings
from sstream.train.objectives import Outcome

_TIMESTAMP_SHARE = 0.5
_PROMPT_TOKENS = 5


class Spoken(NamedTuple):
    """An utterance: its samples, its tokens with their weights, and the seconds at which its words start and end."""

    samples: np.ndarray
    tokens: list[int]
    weights: list[float]
    start: float
    end: float


@dataclass(kw_only=True)
class WhisperBatch(Batch):
    """Its `features` are [windows, bands, 3000], of which so many `frames` of each window hold audio."""

    frames: list[int]
    tokens: torch.Tensor
    token_weights: torch.Tensor
    """[2, windows, tokens]: each window's text without timestamps, and with them. Padding has the weight 0."""
    dropped: int


class WhisperObjective(FinetuneObjective):
    """The utterances of a batch are packed into windows of 30 s. One that does not fit into a window is dropped.

    Half of the windows have timestamps around each utterance, so that the model goes on writing them.
    """

    sample_rate, subsample = SAMPLE_RATE, 1

    def __init__(
        self, model: PretrainedModel, settings: FinetuneSettings, augment: AugmentSettings, device: torch.device
    ) -> None:
        super().__init__(model, settings, augment, device)
        self._max_tokens, language = self.network.config.max_target_positions, model.origin.language
        self._space = "" if language in WITHOUT_SPACES else " "
        names = ["startoftranscript", *([language, "transcribe"] if whisper_languages(model) else [])]
        *self._prompt, self._no_timestamps, self._end = self._tokenizer.convert_tokens_to_ids(
            [f"<|{name}|>" for name in [*names, "notimestamps", "endoftext"]]
        )

    def load_network(self, model: PretrainedModel) -> Any:
        network = architecture_of(model).load(model)
        self._extractor, self._tokenizer = load_processors(model, network.config.num_mel_bins)
        return network

    def collate(self, batch: Batch) -> WhisperBatch:
        wanted = [self._spoken(batch, row) for row in range(len(batch.ids)) if batch.weights[row].any()]
        fitting = [each for each in wanted if self._fits([each])]
        # Even with nothing to learn from, the network must run, since the other ranks wait for its gradient.
        windows = self._pack(fitting) or [[Spoken(np.zeros(SAMPLE_RATE, np.float32), [], [], 0, 0)]]
        audio = [np.concatenate([each.samples for each in window]) for window in windows]
        features = [
            self._extractor(each, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features for each in audio
        ]
        texts = [self.targets(window, with_timestamps) for with_timestamps in (False, True) for window in windows]
        tokens, weights = (
            pad_sequence(list(map(torch.tensor, own)), batch_first=True).unflatten(0, (2, -1))
            for own in zip(*texts, strict=True)
        )
        return WhisperBatch(
            **vars(replace(batch, features=torch.cat(features))),
            frames=[len(each) // self._extractor.hop_length for each in audio],
            tokens=tokens,
            token_weights=weights,
            dropped=len(wanted) - len(fitting),
        )

    def loss(self, batch: WhisperBatch) -> Outcome:
        features, chosen = batch.features.clone(), []
        for row, frames in enumerate(batch.frames):
            features[row, :, :frames] = self.masked(features[row, None, :, :frames].mT, [frames])[0].T
            chosen.append((int(torch.rand(()) < _TIMESTAMP_SHARE), row))
        tokens, weights = (torch.stack([each[at] for at in chosen]) for each in (batch.tokens, batch.token_weights))
        # Without a mask, transformers would read the positions on the host.
        causal = features.new_full((1, 1, tokens.shape[1] - 1, tokens.shape[1] - 1), -torch.inf).triu(1)
        with mixed_precision(features.device, self._in_bfloat16):
            text = {"decoder_input_ids": tokens[:, :-1], "decoder_attention_mask": causal}
            logits = self.network(input_features=features, use_cache=False, **text).logits
        loss = weighted_cross_entropy(logits.float(), tokens[:, 1:], weights[:, 1:])
        right = (weights[:, 1:] * (logits.argmax(dim=2) == tokens[:, 1:])).sum()
        # The trainer divides by the frames' weight, so this scale makes it report means over tokens.
        scale = batch.weights.sum() / weights.sum().clamp(min=1e-6)
        return Outcome(loss * scale, right * scale, batch.dropped)

    def targets(self, window: Sequence[Spoken], with_timestamps: bool) -> tuple[list[int], list[float]]:
        """Return a window's tokens and their weights. The prompt has none, and the end has that of the last word."""
        tokens = [*self._prompt] if with_timestamps else [*self._prompt, self._no_timestamps]
        weights, offset = [0.0] * len(tokens), 0.0
        for each in window:
            if with_timestamps and each.tokens:
                start, end = (
                    self._no_timestamps + 1 + round((offset + at) / FRAME_SECONDS) for at in (each.start, each.end)
                )
                tokens += [start, *each.tokens, end]
                weights += [each.weights[0], *each.weights, each.weights[-1]]
            else:
                tokens, weights = tokens + each.tokens, weights + each.weights
            offset += len(each.samples) / SAMPLE_RATE
        return [*tokens, self._end], [*weights, weights[-1]]

    def _spoken(self, batch: Batch, row: int) -> Spoken:
        assert batch.words is not None and batch.word_weights is not None
        assert batch.word_starts is not None and batch.word_ends is not None
        samples, words = batch.features[row, : batch.lengths[row]].numpy(), batch.words[row]
        tokens, weights = list[int](), list[float]()
        for word, weight in zip(words, batch.word_weights[row].tolist(), strict=False):
            if word != UNKNOWN:  # A transcript's text must stay text, even if it looks like a special token.
                pieces = self._tokenizer.encode(self._space + word.replace("<|", "< |"), add_special_tokens=False)
                tokens, weights = tokens + pieces, weights + [weight] * len(pieces)
        times = [batch.word_starts[row, 0], batch.word_ends[row, len(words) - 1]] if words else [0, 0]
        start, end = (min(float(each), len(samples) / SAMPLE_RATE) for each in times)
        return Spoken(samples, tokens, weights, start, end)

    def _fits(self, window: Sequence[Spoken]) -> bool:
        samples, tokens = sum(len(each.samples) for each in window), sum(len(each.tokens) + 2 for each in window)
        return samples <= WINDOW_SECONDS * SAMPLE_RATE and tokens + _PROMPT_TOKENS <= self._max_tokens

    def _pack(self, utterances: Sequence[Spoken]) -> list[list[Spoken]]:
        windows: list[list[Spoken]] = []
        for each in utterances:
            if windows and self._fits([*windows[-1], each]):
                windows[-1].append(each)
            else:
                windows.append([each])
        return windows
