"""Audio files to waveforms, and to the bytes that a corpus stores."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from shard_tools.errors import InputError

MAX_UTTERANCE_SECONDS = 1200
MAX_OVERSHOOT_SECONDS = 0.5
SAMPLE_RATES = range(4_000, 384_001)

_COMPRESSED = {"FLAC": "flac", "OGG": "ogg", "MP3": "mp3"}
_WIDER_THAN_16_BITS = {"PCM_24", "PCM_32", "FLOAT", "DOUBLE"}
_WAV_SIZE_NOTE = re.compile(r"^data\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_OPEN_ENDED_WAV_BYTES = 0x7FFF0000  # a program that writes to a pipe claims about 2 or 4 GiB


class AudioError(InputError):
    """One piece of audio is unusable. The message gives the reason, and the caller adds the name."""


class Clip(NamedTuple):
    data: bytes
    extension: str
    seconds: float
    sample_rate: int


def read_waveform(audio: bytes | Path, sample_rate: int) -> np.ndarray:
    """Float32 samples in [-1, 1], mixed to one channel and resampled."""
    with _open(audio) as file:
        samples, native_rate = _read(file, 0, file.frames), file.samplerate
    mono = samples[:, 0] if samples.shape[1] == 1 else samples.mean(axis=1)
    return mono if native_rate == sample_rate else soxr.resample(mono, native_rate, sample_rate)


def make_clip(audio: bytes | Path, span: tuple[float, float] | None = None, channel: int | None = None) -> Clip:
    """Check audio by decoding it. Compressed audio that needs no cutting is kept; the rest becomes FLAC."""
    with _open(audio) as file:
        first, last = (0, file.frames) if span is None else _sample_range(file, *span)
        samples = _read(file, first, last)
        seconds = len(samples) / file.samplerate
        if channel is not None and file.channels > 1:
            if channel >= file.channels:
                raise AudioError(f"has no channel {channel}: its channels are 0 to {file.channels - 1}")
            samples = samples[:, [channel]]
        if file.format in _COMPRESSED and (last - first, samples.shape[1]) == (file.frames, file.channels):
            extension = "opus" if file.subtype == "OPUS" else _COMPRESSED[file.format]
            data = audio if isinstance(audio, bytes) else audio.read_bytes()
            return Clip(data, extension, seconds, file.samplerate)
        bits = 24 if file.subtype in _WIDER_THAN_16_BITS else 16
        return Clip(_encode_flac(samples, file.samplerate, bits), "flac", seconds, file.samplerate)


@contextmanager
def _open(audio: bytes | Path) -> Iterator[soundfile.SoundFile]:
    if isinstance(audio, Path) and not audio.is_file():
        raise AudioError("does not exist")
    try:
        with (
            io.BytesIO(audio) if isinstance(audio, bytes) else audio.open("rb") as raw,
            # By descriptor, so that the name's extension cannot overrule what the file holds.
            soundfile.SoundFile(raw if isinstance(audio, bytes) else raw.fileno(), closefd=False) as file,
        ):
            _check_header(file)
            yield file
    except soundfile.LibsndfileError as error:
        raise AudioError(f"is not readable audio: {error.error_string}") from None
    except OSError as error:
        raise AudioError(f"cannot be read: {error.strerror}") from None


def _check_header(file: soundfile.SoundFile) -> None:
    if file.samplerate not in SAMPLE_RATES:
        raise AudioError(f"has a sample rate of {file.samplerate} Hz, outside the limits of 4 to 384 kHz")
    sizes = _WAV_SIZE_NOTE.search(file.extra_info)
    if sizes and int(sizes[2]) + 1 < int(sizes[1]) < _OPEN_ENDED_WAV_BYTES:
        raise AudioError(f"is cut short: its header promises {sizes[1]} bytes, and {sizes[2]} follow")


def _sample_range(file: soundfile.SoundFile, start: float, end: float) -> tuple[int, int]:
    length = file.frames / file.samplerate
    if start >= length or length + MAX_OVERSHOOT_SECONDS < end < float("inf"):
        raise AudioError(f"is {length:.2f} s long, but the segment runs from {start:.2f} to {end:.2f} s")
    return round(start * file.samplerate), round(min(end, length) * file.samplerate)


def _read(file: soundfile.SoundFile, first: int, last: int) -> np.ndarray:
    if last - first > MAX_UTTERANCE_SECONDS * file.samplerate:
        raise AudioError(
            f"claims {(last - first) / file.samplerate:,.0f} s, past the limit of {MAX_UTTERANCE_SECONDS} s "
            "an utterance; cut it with a segments file"
        )
    if first:
        file.seek(first)
    samples = file.read(last - first, dtype="float32", always_2d=True)
    if not len(samples):
        raise AudioError("is empty")
    # The length in an MP3 header is an estimate.
    if len(samples) < (last - first) * (0.9 if file.format == "MP3" else 1):
        raise AudioError(f"is cut short: it has {len(samples)} of {last - first} samples")
    if file.format == "OGG" and last == file.frames and _ogg_ends_early(file):
        raise AudioError("is cut short: its last Ogg page is missing")
    if not np.isfinite(samples).all():
        raise AudioError("holds samples that are not numbers")
    return samples


def _ogg_ends_early(file: soundfile.SoundFile) -> bool:
    return "without an End-Of-Stream" in file.extra_info or "Junk after the last page" in file.extra_info


def _encode_flac(samples: np.ndarray, sample_rate: int, bits: int) -> bytes:
    full_scale = 2 ** (bits - 1)
    levels = np.clip(np.rint(samples * full_scale), -full_scale, full_scale - 1).astype(np.int32)
    buffer = io.BytesIO()
    soundfile.write(buffer, levels << (32 - bits), sample_rate, format="FLAC", subtype=f"PCM_{bits}")
    return buffer.getvalue()
