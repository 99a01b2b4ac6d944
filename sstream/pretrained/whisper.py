"""Whisper on windows of at most 30 s, run by CTranslate2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.loading import read_config
from sstream.pretrained.whisper_conversion import converted
from sstream.runner.runtime import Runtime
from sstream.tensors import Tensors

SAMPLE_RATE, WINDOW_SECONDS = 16000, 30
FRAME_SECONDS = 0.02

_FFT, _HOP = 400, 160
_MAX_POSITIONS, _SPECIAL_TOKENS = 448, 5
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


class Whisper:
    """It decodes greedily, and with as many threads as torch uses."""

    def __init__(self, model: PretrainedModel, runtime: Runtime) -> None:
        import ctranslate2
        from tokenizers import Tokenizer

        number_type, device = runtime.number_type or model.number_type, runtime.torch_device.type
        folder = converted(model, number_type)
        self._network = ctranslate2.models.Whisper(
            str(folder), device, compute_type=number_type, intra_threads=torch.get_num_threads()
        )
        self._as_tensor, self._float32 = ctranslate2.StorageView.from_array, ctranslate2.DataType.float32
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._filters = Tensors.map(folder / "mel.safetensors").arrays["filters"]
        self._id: Any = self._tokenizer.token_to_id
        positions = read_config(model, "config.json").get("max_target_positions", _MAX_POSITIONS)
        self._max_tokens = positions - _SPECIAL_TOKENS

    def recognise(self, windows: Sequence[Window], language: str | None) -> list[Heard]:
        """Decode a batch of windows. Without a `language`, each is decoded in its likeliest one."""
        features = np.stack([self._log_mel(window.samples) for window in windows])
        encoded = self._network.encode(self._as_tensor(features), to_cpu=True)
        states = np.asarray(encoded.to(self._float32))
        detected = [self._languages(own) for own in states]
        languages = [
            language or likeliest_language(each, window.expected_language)
            for window, each in zip(windows, detected, strict=True)
        ]
        prompts = [[*self._start(code), self._id("<|notimestamps|>")] for code in languages]
        # CTranslate2 keeps half of `max_length` for earlier text, of which there is none here.
        results = self._network.generate(
            encoded, prompts, beam_size=1, max_length=2 * self._max_tokens, return_no_speech_prob=True
        )
        tokens = [
            [token for token in result.sequences_ids[0] if token < self._id("<|endoftext|>")] for result in results
        ]
        frames = [max(len(window.samples) // _HOP, 2) for window in windows]
        # One call aligns the whole batch under one language, so it is repeated in the rare batch that has several.
        aligned = {code: self._network.align(encoded, self._start(code), tokens, frames) for code in set(languages)}
        return [
            Heard(
                self._words(tokens[n], aligned[code][n], code),
                code,
                detected[n],
                results[n].no_speech_prob,
                self._phrase_languages(windows[n], states[n]) if len(windows[n].phrases) > 1 else [detected[n]],
                ran_out_of_tokens=len(results[n].sequences_ids[0]) >= self._max_tokens,
            )
            for n, code in enumerate(languages)
        ]

    def _phrase_languages(self, window: Window, states: np.ndarray) -> list[dict[str, float]]:
        """Detect each phrase's language from its own part of the encoder's output, which costs little."""
        frames = np.rint(np.array(window.phrases) / FRAME_SECONDS).astype(int)
        return [self._languages(states[first:end]) for first, end in frames]

    def _languages(self, states: np.ndarray) -> dict[str, float]:
        """Return the probability of each language, given the encoder's output [frames, width]."""
        if not self._network.is_multilingual:
            return {"en": 1.0}
        if len(states) == self._network.n_mels:  # CTranslate2 would take an array of this shape for features.
            states = states[:-1]
        [found] = self._network.detect_language(self._as_tensor(states[None]))
        return {token.strip("<|>"): probability for token, probability in found}

    def _start(self, language: str) -> list[int]:
        names = (
            ["startoftranscript", language, "transcribe"] if self._network.is_multilingual else ["startoftranscript"]
        )
        return [self._id(f"<|{name}|>") for name in names]

    def _log_mel(self, window: np.ndarray) -> np.ndarray:
        """Return Whisper's features [bands, 3000]. Only the frames that hold audio are computed."""
        frames = np.lib.stride_tricks.sliding_window_view(np.pad(window, (_FFT // 2, _FFT)), _FFT)[::_HOP]
        spectra = np.abs(scipy.fft.rfft(frames * np.hanning(_FFT + 1)[:-1].astype(np.float32))) ** 2
        energies = np.zeros((self._filters.shape[1], WINDOW_SECONDS * SAMPLE_RATE // _HOP), np.float32)
        energies[:, : len(frames)] = (spectra @ self._filters).T[:, : energies.shape[1]]
        logs = np.log10(np.maximum(energies, 1e-10))
        return (np.maximum(logs, logs.max() - 8) + 4) / 4

    def _words(self, tokens: list[int], aligned: Any, language: str) -> list[Word]:
        """Join tokens into words. Punctuation stays in the text, and counts for neither time nor confidence."""
        if not tokens or not aligned.alignments:
            return []
        token_of_step, frame_of_step = np.array(aligned.alignments).T
        at = np.minimum(np.searchsorted(token_of_step, np.arange(len(tokens) + 1)), len(token_of_step) - 1)
        times, words, first = (frame_of_step[at] * FRAME_SECONDS).tolist(), list[Word](), 0
        is_open = False  # Whether the last word has letters, so that a space ends it.
        for end in range(1, len(tokens) + 1):
            piece = self._tokenizer.decode(tokens[first:end])
            if piece.endswith("\ufffd") and end < len(tokens) and end - first < 4:  # The character has more bytes.
                continue
            is_spoken = any(character.isalnum() for character in piece)
            confidence = math.prod(aligned.text_token_probs[first:end])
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
