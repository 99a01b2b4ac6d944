"""Speech and pronunciations from the eSpeak NG library."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from shard_tools.errors import InputError

_SYNCHRONOUS, _UTF8, _BY_CHARACTER = 2, 1, 1
_RATE, _PITCH = 1, 3
_SEPARATOR = "|"
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class Synthesizer:
    """A wrapper of eSpeak NG. The library keeps its state in globals, so create only one instance per process."""

    def __init__(self) -> None:
        try:
            import espeakng_loader
        except ImportError:
            raise InputError("the demo needs eSpeak NG: install sstream with the extra `demo` or `all`") from None
        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self._library.espeak_TextToPhonemes.restype = ctypes.c_char_p
        self.sample_rate = self._library.espeak_Initialize(_SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), 0)
        self._pieces: list[np.ndarray] = []
        self._callback = _CALLBACK(self._collect)  # kept alive here, since the library keeps only its address
        self._library.espeak_SetSynthCallback(self._callback)

    def say(self, text: str, voice: str, words_per_minute: int, pitch: int) -> np.ndarray:
        """Return `text` as speech: float32 samples in [-1, 1] at `sample_rate`."""
        self._set_voice(voice)
        self._library.espeak_SetParameter(_RATE, words_per_minute, 0)
        self._library.espeak_SetParameter(_PITCH, pitch, 0)
        self._pieces = []
        data = text.encode()
        self._library.espeak_Synth(data, ctypes.c_size_t(len(data) + 1), 0, _BY_CHARACTER, 0, _UTF8, None, None)
        return np.concatenate(self._pieces).astype(np.float32) / 32768

    def pronounce(self, word: str) -> list[str]:
        """Return a word's phones in American English, without stress marks."""
        self._set_voice("en-us")
        text = ctypes.c_char_p(word.encode())
        spelled = self._library.espeak_TextToPhonemes(ctypes.byref(text), _UTF8, ord(_SEPARATOR) << 8).decode()
        return [phone for marked in spelled.split(_SEPARATOR) if (phone := marked.strip(" ',"))]

    def _set_voice(self, voice: str) -> None:
        if self._library.espeak_SetVoiceByName(voice.encode()):
            raise InputError(f"eSpeak NG has no voice {voice!r}")

    def _collect(self, samples: Any, count: int, events: int) -> int:
        if count > 0:
            self._pieces.append(np.ctypeslib.as_array(samples, (count,)).copy())
        return 0
