"""Whisper on batches of windows of at most 30 s: their languages, and their words with times and probabilities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import torch

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.architectures.whisper import load_processors, whisper_languages
from sstream.pretrained.cpu_layers import use_own_attention
from sstream.pretrained.loading import read_config
from sstream.pretrained.precision import number_type_of, place
from sstream.pretrained.whisper_decoder import WhisperDecoder
from sstream.pretrained.whisper_timing import alignment_heads, attention_scores, first_frames
from sstream.runner.batches import DeviceBatches, pad_on
from sstream.runner.runtime import Runtime

SAMPLE_RATE, WINDOW_SECONDS = 16000, 30
FRAME_SECONDS = 0.02

_FFT, _HOP = 400, 160
_STEPS_BETWEEN_CHECKS = 8
_CPU_BATCH_SECONDS = 16 * WINDOW_SECONDS
_RULED_OUT, _LIKELY = 0.05, 0.5
WITHOUT_SPACES = {"zh", "yue", "ja", "th", "lo", "my", "km", "bo"}


class Word(NamedTuple):
    """A word as Whisper wrote it, with its punctuation. Times are in seconds."""

    text: str
    start: float
    end: float
    confidence: float


class Window(NamedTuple):
    """At most 30 s of audio, with the start and end seconds of the phrases whose own languages are wanted.

    If the language is to be detected, `expected_language` is kept unless Whisper rules it out.
    """

    samples: np.ndarray
    phrases: Sequence[tuple[float, float]] = ()
    expected_language: str | None = None


class Heard(NamedTuple):
    """What Whisper made of one window. `languages` has the probability of each, and `language` is the one decoded."""

    words: list[Word]
    language: str
    languages: dict[str, float]
    no_speech: float
    phrase_languages: list[dict[str, float]]
    ran_out_of_tokens: bool = False


def likeliest_language(probabilities: dict[str, float], expected: str | None) -> str:
    """Return the expected language, unless it is all but ruled out and another is likely.

    Detection is unsure of short or accented speech, so a mere lead of another language is not enough.
    """
    best = max(probabilities, key=probabilities.__getitem__)
    if expected is None or (probabilities[expected] < _RULED_OUT and probabilities[best] > _LIKELY):
        return best
    return expected


class _Written(NamedTuple):
    """A window's text tokens with their probabilities, and the seconds at which each starts and the last ends."""

    tokens: list[int]
    probabilities: list[float]
    times: list[float]
    ran_out_of_tokens: bool


class Whisper:
    """It decodes greedily. The same pass gives the tokens, their probabilities, and the attention that times them."""

    def __init__(self, model: PretrainedModel, runtime: Runtime) -> None:
        self._network, self._device = architecture_of(model).load(model), runtime.torch_device
        config, generation = self._network.config, read_config(model, "generation_config.json")
        extractor, tokenizer = load_processors(model, config.num_mel_bins)
        use_own_attention(self._network)
        place(self._network, self._device, number_type_of(model, runtime))
        self._tokenizer = tokenizer.backend_tokenizer
        self._filters = torch.from_numpy(extractor.mel_filters).T.to(self._device, torch.float32)
        self._heads = alignment_heads(generation.get("alignment_heads") or [], config)
        self._start, self._end = self._id("startoftranscript"), self._id("endoftext")
        self._languages = {token.strip("<|>"): self._tokenizer.token_to_id(token) for token in whisper_languages(model)}
        self._no_speech = self._id("notimestamps") - 1
        self._suppressed, self._suppressed_first = (
            self._mask(generation.get(name) or getattr(config, name, None) or [])
            for name in ("suppress_tokens", "begin_suppress_tokens")
        )
        self._batches = DeviceBatches(self._device, _CPU_BATCH_SECONDS)

    @torch.inference_mode()
    def recognise(self, windows: Sequence[Window], language: str | None) -> list[Heard]:
        """Decode windows. Without a `language`, each is decoded in its likeliest one."""
        fullest_first = sorted(range(len(windows)), key=lambda n: -len(windows[n].samples))
        hear = partial(self._hear, language=language)
        heard = self._batches.map(hear, [windows[n] for n in fullest_first], [WINDOW_SECONDS] * len(windows))
        return [heard[position] for position in np.argsort(fullest_first)]

    @torch.inference_mode()
    def languages(self, waveforms: Sequence[np.ndarray]) -> list[dict[str, float]]:
        """Return the probability of each language in the first 30 s of each waveform."""
        windows = list(map(Window, waveforms))
        return [whole for whole, *_ in self._detect(self.start(windows), windows)[1]]

    def start(self, windows: Sequence[Window]) -> WhisperDecoder:
        """Run the encoder. A CPU gains nothing from a batch there, and does better with one window in its cache."""
        features = self.log_mel([window.samples for window in windows]).to(self._network.dtype)
        parts = features.split(1 if self._device.type == "cpu" else len(features))
        states = torch.cat([self._network.model.encoder(part).last_hidden_state for part in parts])
        return WhisperDecoder(self._network, states, self._heads)

    def log_mel(self, waveforms: Sequence[np.ndarray]) -> torch.Tensor:
        """Return Whisper's features [windows, bands, 3000]."""
        size, window = WINDOW_SECONDS * SAMPLE_RATE, torch.hann_window(_FFT, device=self._device)
        samples = pad_on(self._device, [waveform[:size] for waveform in waveforms], size)
        spectra = torch.stft(samples, _FFT, _HOP, window=window, return_complex=True)[..., :-1]
        logs = (self._filters @ (spectra.real.square() + spectra.imag.square())).clamp(min=1e-10).log10()
        return (logs.maximum(logs.amax(dim=(1, 2), keepdim=True) - 8) + 4) / 4

    def choose(self, logits: torch.Tensor, is_first: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the likeliest allowed token of each window, and its probability among all the tokens of text."""
        allowed = logits[:, : self._end + 1].masked_fill(self._suppressed, -torch.inf)
        best, tokens = (allowed.masked_fill(self._suppressed_first, -torch.inf) if is_first else allowed).max(dim=1)
        return tokens, (best - logits[:, : self._end].logsumexp(dim=1)).exp()

    def _hear(self, windows: list[Window], language: str | None) -> list[Heard]:
        decoder = self.start(windows)
        no_speech, detected = self._detect(decoder, windows)
        codes = [
            language or likeliest_language(own[0], window.expected_language)
            for window, own in zip(windows, detected, strict=True)
        ]
        written = self._write(decoder, windows, codes)
        return [
            Heard(self._words(text, code), code, own[0], silent, own[1:] or own, text.ran_out_of_tokens)
            for text, code, own, silent in zip(written, codes, detected, no_speech, strict=True)
        ]

    def _detect(
        self, decoder: WhisperDecoder, windows: list[Window]
    ) -> tuple[list[float], list[list[dict[str, float]]]]:
        """Return each window's probability of no speech, and those of its languages: as a whole, then of each phrase.

        A phrase's come from its own part of the encoder's output, which costs little.
        """
        phrases = [window.phrases if len(window.phrases) > 1 else () for window in windows]
        heard = torch.ones(len(windows), 1 + max(map(len, phrases)), decoder.alignment_keys.shape[2], dtype=torch.bool)
        for row, own in enumerate(phrases):
            for part, (first, end) in enumerate(np.rint(np.array(own) / FRAME_SECONDS).astype(int), 1):
                heard[row, part, :first] = heard[row, part, end:] = False
        logits = decoder.first_logits(self._start, heard.to(self._device))
        codes = self._languages or {"en": self._start}
        found = logits[..., list(codes.values())].softmax(dim=2).tolist()
        languages = [
            [dict(zip(codes, part, strict=True)) for part in parts[: 1 + len(own)]]
            for parts, own in zip(found, phrases, strict=True)
        ]
        return logits[:, 0].softmax(dim=1)[:, self._no_speech].tolist(), languages

    def _write(self, decoder: WhisperDecoder, windows: list[Window], languages: list[str]) -> list[_Written]:
        """Decode until every window has ended. Once a quarter of those left have, they are taken out of the batch."""
        tokens = torch.tensor([self._prompt(language) for language in languages], device=self._device)
        prompt, limit = tokens.shape[1], self._network.config.max_target_positions
        rows, keys = torch.arange(len(windows), device=self._device), decoder.alignment_keys
        # At each position: the token that was chosen after it, that token's probability, and the position's queries.
        chosen = torch.full((len(windows), limit), self._end, device=self._device)
        probabilities, queries = (
            torch.zeros_like(chosen, dtype=torch.float32),
            keys.new_zeros((*keys.shape[:2], limit, keys.shape[3])),
        )
        has_ended = torch.zeros_like(rows, dtype=torch.bool)
        for position in range(prompt - 1, limit):
            logits, own_queries = decoder(tokens)
            best, probabilities[rows, position] = self.choose(logits, is_first=position < prompt)
            chosen[rows, position], queries[rows, :, position + 1 - tokens.shape[1] : position + 1] = best, own_queries
            tokens, has_ended = best[:, None], has_ended | (best == self._end)
            if position % _STEPS_BETWEEN_CHECKS == 0 and 4 * (ended := int(has_ended.sum())) >= len(rows):
                if ended == len(rows):
                    break
                going = (~has_ended).nonzero()[:, 0]
                rows, tokens, has_ended = rows[going], tokens[going], has_ended[going]
                decoder.keep(going)
        texts = [[*takewhile(self._end.__ne__, own[prompt - 1 : -1])] for own in chosen.tolist()]
        frames = [max(len(window.samples) // (2 * _HOP), 1) for window in windows]
        scores = [
            attention_scores(queries[n, :, : prompt + len(text)], keys[n, :, : frames[n]])[prompt - 1 :]
            for n, text in enumerate(texts)
        ]
        times = [(first_frames(own.cpu().numpy()) * FRAME_SECONDS).tolist() for own in scores]
        return [
            _Written(text, sure[prompt - 1 :], own_times, prompt + len(text) >= limit)
            for text, sure, own_times in zip(texts, probabilities.tolist(), times, strict=True)
        ]

    def _prompt(self, language: str) -> list[int]:
        names = ["startoftranscript", *([language, "transcribe"] if self._languages else []), "notimestamps"]
        return list(map(self._id, names))

    def _id(self, name: str) -> int:
        return int(self._tokenizer.token_to_id(f"<|{name}|>"))

    def _mask(self, tokens: Sequence[int]) -> torch.Tensor:
        """Mark these among the tokens of text and the end token. No other token is ever chosen."""
        return torch.from_numpy(np.isin(np.arange(self._end + 1), tokens)).to(self._device)

    def _words(self, written: _Written, language: str) -> list[Word]:
        """Join tokens into words. Punctuation stays in the text, and counts for neither time nor confidence."""
        tokens, times, words, first = written.tokens, written.times, list[Word](), 0
        is_open = False  # Whether the last word has letters, so that a space ends it.
        for end in range(1, len(tokens) + 1):
            piece = self._tokenizer.decode(tokens[first:end])
            if piece.endswith("\ufffd") and end < len(tokens) and end - first < 4:  # The character has more bytes.
                continue
            is_spoken = any(character.isalnum() for character in piece)
            confidence = math.prod(written.probabilities[first:end])
            if not words or (is_open and (piece[:1].isspace() or (is_spoken and language in WITHOUT_SPACES))):
                words.append(Word("", times[first], times[first], 1.0))
                is_open = False
            word = words[-1]
            if is_spoken:
                word = Word(
                    word.text, word.start if is_open else times[first], times[end], word.confidence * confidence
                )
            words[-1] = word._replace(text=word.text + "".join(piece.split()))
            is_open, first = is_open or is_spoken, end
        return words if is_open else words[:-1]
