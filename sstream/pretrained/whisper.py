"""Whisper on windows of at most 30 s, run by CTranslate2."""

from __future__ import annotations

import json
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from filelock import FileLock
from safetensors import SafetensorError

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError
from shard_tools.manifest import fingerprint
from sstream.models.model import Model
from sstream.models.tensors import Tensors
from sstream.pretrained.files import local_folder, read_config, whisper_languages

SAMPLE_RATE, WINDOW_SECONDS = 16000, 30
FRAME_SECONDS = 0.02

_FFT, _HOP = 400, 160
_MAX_TOKENS = 448
WITHOUT_SPACES = {"zh", "yue", "ja", "th", "lo", "my", "km", "bo"}


class Word(NamedTuple):
    """A word as Whisper wrote it, with its punctuation. Times are in seconds."""

    text: str
    start: float
    end: float
    confidence: float


class Heard(NamedTuple):
    """What Whisper made of one window. `languages` has the probability of each, and `language` is the one decoded."""

    words: list[Word]
    language: str
    languages: dict[str, float]
    no_speech: float


class Whisper:
    """It decodes greedily, on a GPU if one is visible, and with as many threads as torch uses."""

    def __init__(self, model: Model) -> None:
        import ctranslate2
        from tokenizers import Tokenizer

        folder = converted(model)
        device = "cuda" if torch.cuda.is_available() else "cpu"
        self._network = ctranslate2.models.Whisper(
            str(folder), device, compute_type=_precision(model), intra_threads=torch.get_num_threads()
        )
        self._as_tensor = ctranslate2.StorageView.from_array
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._filters = Tensors.map(folder / "mel.safetensors").arrays["filters"]
        self._id: Any = self._tokenizer.token_to_id

    def recognise(self, windows: Sequence[np.ndarray], language: str | None) -> list[Heard]:
        """Decode a batch of windows. Without a `language`, each is decoded in its likeliest one."""
        encoded = self._network.encode(self._as_tensor(np.stack([self._log_mel(window) for window in windows])))
        detected: list[dict[str, float]] = [{"en": 1.0}] * len(windows)
        if self._network.is_multilingual:
            detected = [{token.strip("<|>"): p for token, p in each} for each in self._network.detect_language(encoded)]
        languages = [language or max(each, key=each.__getitem__) for each in detected]
        prompts = [[*self._start(code), self._id("<|notimestamps|>")] for code in languages]
        results = self._network.generate(
            encoded, prompts, beam_size=1, max_length=_MAX_TOKENS, return_no_speech_prob=True
        )
        tokens = [
            [token for token in result.sequences_ids[0] if token < self._id("<|endoftext|>")] for result in results
        ]
        frames = [max(len(window) // _HOP, 2) for window in windows]
        # One call aligns the whole batch under one language, so it is repeated in the rare batch that has several.
        aligned = {code: self._network.align(encoded, self._start(code), tokens, frames) for code in set(languages)}
        return [
            Heard(self._words(tokens[n], aligned[code][n], code), code, detected[n], results[n].no_speech_prob)
            for n, code in enumerate(languages)
        ]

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


def converted(model: Model) -> Path:
    """Return the folder of the model in CTranslate2's format. It is converted once for each machine."""
    import ctranslate2

    files = {name: file.sha256 for name, (_, file) in model.files.items()}
    key = fingerprint([ctranslate2.__version__, _precision(model), files])
    folder = cache_folder() / "whisper" / key
    if not folder.exists():
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                _convert(model, folder)
    return folder


def _precision(model: Model) -> str:
    return "float32" if model.pretrained and model.pretrained.float32 else "int8"


def _convert(model: Model, folder: Path) -> None:
    import transformers
    from ctranslate2.converters import TransformersConverter

    assert model.pretrained is not None
    with local_folder(model) as source, tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch, "model")
        try:
            TransformersConverter(source).convert(str(draft), quantization=_precision(model))
            transformers.AutoTokenizer.from_pretrained(source).backend_tokenizer.save(str(draft / "tokenizer.json"))
        except (OSError, ValueError, TypeError, RuntimeError, SafetensorError) as error:
            raise InputError(f"{model.pretrained.name} cannot be loaded: {str(error).replace(source, '.')}") from None
        extractor = transformers.WhisperFeatureExtractor(read_config(model, "config.json")["num_mel_bins"])
        (draft / "mel.safetensors").write_bytes(
            Tensors({"filters": extractor.mel_filters.astype(np.float32)}, {}).encode()
        )
        # The converter takes these from the tokenizer if the model has no list, and may then find none.
        config, tokens = (
            json.loads((draft / "config.json").read_text()),
            json.loads((draft / "vocabulary.json").read_text()),
        )
        config["lang_ids"] = sorted(tokens.index(token) for token in whisper_languages(model))
        (draft / "config.json").write_text(json.dumps(config))
        draft.rename(folder)
