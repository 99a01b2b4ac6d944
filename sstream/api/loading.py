"""Keep a model in memory, and transcribe audio with it from a program of your own."""

from __future__ import annotations

import os
import tempfile
import threading
from pathlib import Path
from typing import Any, overload

import numpy as np
import soundfile

from shard_tools.errors import InputError
from shard_tools.packing.clips import Cutting
from shard_tools.storage import Place
from sstream.api.arguments import File
from sstream.exports.timed_transcript import TimedTranscript
from sstream.models.folder import in_precision
from sstream.pretrained.files import open_model
from sstream.progress import silently
from sstream.runner.runtime import Runtime
from sstream.steps.transcribe import Transcriber, recording_names

_NOISE_RATE = 16000


def load(
    model: Place, *, language: str | None = None, device: str = "auto", precision: str | None = None
) -> LoadedModel:
    """Load a model folder, a transformers folder or `hf:NAME`. The options are those of `transcribe`.

    >>> model = sstream.load("out/models/final")
    >>> result = model.transcribe(samples, 44100)
    >>> result.text, result.words[0].start
    """
    (runtime := Runtime(device)).check_device()
    with silently():
        loaded = LoadedModel(
            Transcriber(in_precision(open_model(model, language), precision), Cutting(), False, runtime)
        )
    # The network and the kernels load on first use, which is not to fall on the first caller.
    loaded.transcribe(np.random.default_rng(0).normal(0, 0.05, _NOISE_RATE), _NOISE_RATE)
    return loaded


class LoadedModel:
    """A model in memory. It starts no Ray and prints nothing. Threads may share it, and their calls then take turns."""

    def __init__(self, transcriber: Transcriber) -> None:
        self._transcriber, self._lock = transcriber, threading.Lock()

    @overload
    def transcribe(self, audio: File | np.ndarray, sample_rate: int | None = None) -> TimedTranscript: ...

    @overload
    def transcribe(self, audio: list[Any], sample_rate: int | None = None) -> list[TimedTranscript]: ...

    def transcribe(self, audio: Any, sample_rate: int | None = None) -> TimedTranscript | list[TimedTranscript]:
        """Return the words that `sstream transcribe` gives for a file or an array, or a list of results for a list.

        An array, or a tensor on the CPU, needs its `sample_rate`. It has floats from -1 to 1, or integers of 16 or 32
        bits, and with two dimensions the shorter one is the channels.

        A result has `text`, and `words` with `word`, `start`, `end` and `confidence`. Its `segments` have a `status`,
        which is `ok` unless the words there cannot be trusted.
        """
        if isinstance(audio, list | tuple):
            return [self._transcribe_one(each, sample_rate) for each in audio]
        return self._transcribe_one(audio, sample_rate)

    def _transcribe_one(self, audio: Any, sample_rate: int | None) -> TimedTranscript:
        with tempfile.TemporaryDirectory(prefix="sstream-") as folder:
            if isinstance(audio, str | os.PathLike):
                file = Path(audio)
            else:
                _write_samples(file := Path(folder, "audio.wav"), np.asarray(audio), sample_rate)
            with self._lock, silently():
                return self._transcriber.transcribe(recording_names([file]))[0]


def _write_samples(file: Path, samples: np.ndarray, sample_rate: int | None) -> None:
    """As a file, an array is cut, mixed and resampled by the very code that does so for the command."""
    subtypes = {"int16": "PCM_16", "int32": "PCM_32", "float32": "FLOAT", "float64": "FLOAT"}
    if samples.ndim not in (1, 2) or samples.dtype.name not in subtypes or not samples.size:
        raise InputError(
            f"the audio is an array of {samples.dtype} with the shape {samples.shape}. Expected a path, or samples of "
            f"{', '.join(subtypes)} in one or two dimensions"
        )
    if sample_rate is None or sample_rate < 1:
        raise InputError("an array of samples needs its sample_rate")
    by_time = samples.T if samples.ndim == 2 and samples.shape[0] < samples.shape[1] else samples
    soundfile.write(file, by_time, int(sample_rate), subtypes[samples.dtype.name])
