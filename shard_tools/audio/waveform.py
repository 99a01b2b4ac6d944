"""Decode audio files into waveforms, and encode the audio that a corpus stores."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import miniaudio
import numpy as np
import soundfile
import soxr

from shard_tools.audio.limits import MAX_UTTERANCE_SECONDS, AudioError, check_length, check_sample_rate
from shard_tools.audio.recording import audio_errors, open_recording
from shard_tools.audio.signatures import HEAD_BYTES, SUFFIXES, sniff_format
from shard_tools.errors import InputError


class Clip(NamedTuple):
    """The encoded audio of one utterance, as it is stored in a shard."""

    data: bytes
    extension: str
    seconds: float
    sample_rate: int


def is_audio_file(path: Path) -> bool:
    """Return whether a file holds audio or video, going by its first bytes.

    A file with the extension of an audio format always counts, so that a damaged one is reported and not overlooked.
    """
    if path.suffix.lower() in SUFFIXES:
        return not path.is_dir()
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return sniff_format(file.read(HEAD_BYTES)) is not None
    except OSError:
        return False


def read_waveform(audio: bytes | Path, sample_rate: int, speed: float = 1.0) -> np.ndarray:
    """Decode audio to mono float32 samples in [-1, 1] at `sample_rate`. A `speed` above 1 shortens the audio.

    Bytes are audio that a corpus stores, and a path is a user's file in any format.
    """
    if isinstance(audio, bytes):
        mono, native_rate = _read_plain_flac(audio) or _mixed(*read_stored(audio))
    else:
        with open_recording(audio, MAX_UTTERANCE_SECONDS, seeks=False) as recording:
            mono, native_rate = _mixed(recording.read(*recording.sample_range(None)), recording.rate)
    return mono if native_rate * speed == sample_rate else soxr.resample(mono, native_rate * speed, sample_rate)


@contextmanager
def naming_audio(name: object) -> Iterator[None]:
    """Turn an `AudioError` into an `InputError` that names the audio."""
    try:
        yield
    except AudioError as error:
        raise InputError(f"{name} {error}") from None


def read_stored(data: bytes) -> tuple[np.ndarray, int]:
    """Return the samples [samples, channels] and the sample rate of audio that a corpus stores.

    Stored audio is what libsndfile makes of it, with no repairs: the corpus's index and its layers describe exactly
    those samples, whichever version packed them.
    """
    with audio_errors(), soundfile.SoundFile(io.BytesIO(data)) as file:
        check_sample_rate(file.samplerate)
        check_length(file.frames / file.samplerate, MAX_UTTERANCE_SECONDS)
        samples = file.read(file.frames, dtype="float32", always_2d=True)
        if not len(samples):
            raise AudioError("is empty")
        return samples, int(file.samplerate)


def encode_audio(samples: np.ndarray, sample_rate: int, bits: int = 16, format: str = "FLAC") -> bytes:
    """Return the bytes of an audio file that holds `samples`, which are floats in [-1, 1]."""
    full_scale = 2 ** (bits - 1)
    levels = np.clip(np.rint(samples * full_scale), -full_scale, full_scale - 1).astype(np.int32)
    buffer = io.BytesIO()
    soundfile.write(buffer, levels << (32 - bits), sample_rate, format=format, subtype=f"PCM_{bits}")
    return buffer.getvalue()


def mp3_for_a_page(audio: bytes, seconds: float = MAX_UTTERANCE_SECONDS) -> str:
    """Return the first `seconds` of stored audio as MP3 in base64."""
    buffer, rate = io.BytesIO(), 16000
    soundfile.write(buffer, read_waveform(audio, rate)[: round(seconds * rate)], rate, format="MP3")
    return base64.b64encode(buffer.getvalue()).decode()


def _mixed(samples: np.ndarray, rate: int) -> tuple[np.ndarray, int]:
    return samples[:, 0] if samples.shape[1] == 1 else samples.mean(axis=1), rate


def _read_plain_flac(data: bytes) -> tuple[np.ndarray, int] | None:
    """Return the samples and sample rate of a mono 16-bit FLAC file, or None for any other data.

    Most packed audio has this format, which miniaudio decodes twice as fast as libsndfile.
    """
    info = int.from_bytes(data[18:26])
    rate = info >> 44
    channels = (info >> 41 & 7) + 1
    bits = (info >> 36 & 31) + 1
    count = info & (1 << 36) - 1
    if not data.startswith(b"fLaC") or (channels, bits) != (1, 16) or not 0 < count <= MAX_UTTERANCE_SECONDS * rate:
        return None
    try:
        samples = np.frombuffer(miniaudio.flac_read_s16(data).samples, np.int16)
    except miniaudio.DecodeError:
        return None
    return (samples * np.float32(2**-15), rate) if len(samples) == count else None
