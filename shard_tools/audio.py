"""Decode audio files into waveforms, and encode the audio that a corpus stores."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import miniaudio
import numpy as np
import soundfile
import soxr

from shard_tools.errors import InputError
from shard_tools.signatures import HEAD_BYTES, SUFFIXES, sniff_format

MAX_UTTERANCE_SECONDS = 1200
MAX_RECORDING_HOURS = 48
MAX_OVERSHOOT_SECONDS = 0.5
SAMPLE_RATES = range(4_000, 384_001)

_COMPRESSED = {"FLAC": "flac", "OGG": "ogg", "MP3": "mp3"}
_WIDER_THAN_16_BITS = {"PCM_24", "PCM_32", "FLOAT", "DOUBLE"}
_WAV_SIZE_NOTE = re.compile(r"^data\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_OPEN_ENDED_WAV_BYTES = 0x7FFF0000  # a program that writes to a pipe claims about 2 or 4 GiB


class AudioError(InputError):
    """One piece of audio is unusable. The message is a predicate ("is empty"); the caller prepends the file's name."""


class Clip(NamedTuple):
    """The encoded audio of one utterance, as it is stored in a shard."""

    data: bytes
    extension: str
    seconds: float
    sample_rate: int


class Recording(NamedTuple):
    """An open audio file. Positions are in samples."""

    file: soundfile.SoundFile
    content: bytes | Path

    @property
    def rate(self) -> int:
        return int(self.file.samplerate)

    def sample_range(self, span: tuple[float, float] | None) -> tuple[int, int]:
        """Return the first and end sample of a `span` in seconds, or of the whole file if `span` is None."""
        start, end = span or (0, math.inf)
        length = self.file.frames / self.rate
        if span and (start >= length or length + MAX_OVERSHOOT_SECONDS < end < math.inf):
            raise AudioError(f"is {length:.2f} s long, but the segment runs from {start:.2f} to {end:.2f} s")
        return round(start * self.rate), round(min(end, length) * self.rate)

    def clip(self, first: int, last: int, channel: int | None) -> Clip:
        """Return the samples from `first` up to `last` encoded for storage, after decoding them as a check.

        A compressed file that is used whole keeps its bytes. Any other audio is encoded as FLAC.
        """
        file, samples = self.file, self.read(first, last, channel)
        seconds = len(samples) / self.rate
        if file.format in _COMPRESSED and (last - first, samples.shape[1]) == (file.frames, file.channels):
            extension = "opus" if file.subtype == "OPUS" else _COMPRESSED[file.format]
            data = self.content if isinstance(self.content, bytes) else self.content.read_bytes()
            return Clip(data, extension, seconds, self.rate)
        bits = 24 if file.subtype in _WIDER_THAN_16_BITS else 16
        return Clip(encode_audio(samples, self.rate, bits), "flac", seconds, self.rate)

    def blocks(self, first: int, last: int, size: int, channel: int | None) -> Iterator[np.ndarray]:
        """Yield the samples from `first` up to `last`, mixed to one channel, in blocks of `size`."""
        if last - first > 3600 * MAX_RECORDING_HOURS * self.rate:
            hours = (last - first) / self.rate / 3600
            raise AudioError(f"claims {hours:,.0f} hours, past the limit of {MAX_RECORDING_HOURS} a recording")
        for start in range(first, last, size):
            yield self.read(start, min(start + size, last), channel).mean(axis=1)

    def read(self, first: int, last: int, channel: int | None = None) -> np.ndarray:
        """Return the samples from `first` up to `last` as a [samples, channels] array of values in [-1, 1]."""
        file = self.file
        if last - first > MAX_UTTERANCE_SECONDS * self.rate:
            raise AudioError(
                f"claims {(last - first) / self.rate:,.0f} s, past the limit of {MAX_UTTERANCE_SECONDS} s an "
                "utterance. Give it segments, or pack it without its transcript to have it cut at pauses"
            )
        if channel is not None and 1 < file.channels <= channel:
            raise AudioError(f"has no channel {channel}: its channels are 0 to {file.channels - 1}")
        with _audio_errors():
            if first != file.tell():
                file.seek(first)
            samples = file.read(last - first, dtype="float32", always_2d=True)
        _check_samples(file, samples, first, last)
        return samples if channel is None or file.channels == 1 else samples[:, [channel]]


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
    """Decode audio to mono float32 samples in [-1, 1] at `sample_rate`. A `speed` above 1 shortens the audio."""
    mono, native_rate = (_read_plain_flac(audio) if isinstance(audio, bytes) else None) or _read_any(audio)
    return mono if native_rate * speed == sample_rate else soxr.resample(mono, native_rate * speed, sample_rate)


@contextmanager
def naming_audio(name: object) -> Iterator[None]:
    """Turn an `AudioError` into an `InputError` that names the audio."""
    try:
        yield
    except AudioError as error:
        raise InputError(f"{name} {error}") from None


@contextmanager
def open_recording(audio: bytes | Path) -> Iterator[Recording]:
    """Open an audio file, given as a path or as bytes, and check its header.

    A path is passed to libsndfile as a file descriptor, so that the content decides the format, not the extension.
    """
    with ExitStack() as stack:
        with _audio_errors():
            if isinstance(audio, Path) and not audio.is_file():
                raise AudioError("does not exist")
            raw = io.BytesIO(audio) if isinstance(audio, bytes) else stack.enter_context(audio.open("rb")).fileno()
            file = stack.enter_context(soundfile.SoundFile(raw, closefd=False))
        _check_header(file)
        yield Recording(file, audio)


def encode_audio(samples: np.ndarray, sample_rate: int, bits: int = 16, format: str = "FLAC") -> bytes:
    """Return the bytes of an audio file that holds `samples`, which are floats in [-1, 1]."""
    full_scale = 2 ** (bits - 1)
    levels = np.clip(np.rint(samples * full_scale), -full_scale, full_scale - 1).astype(np.int32)
    buffer = io.BytesIO()
    soundfile.write(buffer, levels << (32 - bits), sample_rate, format=format, subtype=f"PCM_{bits}")
    return buffer.getvalue()


def _read_any(audio: bytes | Path) -> tuple[np.ndarray, int]:
    with open_recording(audio) as recording:
        samples = recording.read(*recording.sample_range(None))
        return samples[:, 0] if samples.shape[1] == 1 else samples.mean(axis=1), recording.rate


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


@contextmanager
def _audio_errors() -> Iterator[None]:
    try:
        yield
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


def _check_samples(file: soundfile.SoundFile, samples: np.ndarray, first: int, last: int) -> None:
    """Raise AudioError if the decoded samples are too few or not finite.

    An MP3 file may be up to 10% short, because the length in its header is only an estimate.
    """
    if not len(samples):
        raise AudioError("is cut short" if first and last > first else "is empty")
    slack = 0.1 * file.frames if file.format == "MP3" and last == file.frames else 0
    if len(samples) < last - first - slack:
        raise AudioError(f"is cut short: it has {first + len(samples)} of {file.frames} samples")
    if file.format == "OGG" and last == file.frames and _ogg_ends_early(file):
        raise AudioError("is cut short: its last Ogg page is missing")
    if not file.subtype.startswith("PCM") and not np.isfinite(samples).all():
        raise AudioError("holds samples that are not numbers")


def _ogg_ends_early(file: soundfile.SoundFile) -> bool:
    return "without an End-Of-Stream" in file.extra_info or "Junk after the last page" in file.extra_info
