"""Open a user's audio file, whatever its format, and read any stretch of it at its true level.

libsndfile reads a file whose header is known to be right. Everything else is decoded by FFmpeg, so that its length is
that of the decoded samples.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Protocol

import numpy as np
import soundfile

from shard_tools.audio.byte_range import ByteRange
from shard_tools.audio.containers import Part, find_parts
from shard_tools.audio.limits import (
    MAX_OVERSHOOT_SECONDS,
    MAX_RECORDING_SECONDS,
    MAX_UTTERANCE_SECONDS,
    AudioError,
    check_length,
    check_sample_rate,
    is_slight_loss,
)

if TYPE_CHECKING:
    from shard_tools.audio.ffmpeg import DecodedAudio

_LIBSNDFILE_FORMATS = {None, "wav", "w64", "flac", "ogg", "nistsphere", "aiff", "au", "caf", "voc", "mp3"}
_WIDER_THAN_16_BITS = {"PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAC_20", "ALAC_24", "ALAC_32"}
_INTEGER_SCALES = 2.0**15, 2.0**23, 2.0**31
_MAX_OVERLOAD, _MIN_INTEGER_PEAK = 2.0, 32.0
_OPPOSITE_CORRELATION = -0.5
_SCAN_FRAMES = 1 << 18

Decoder = Callable[[list[Part], float, str | None], "DecodedAudio"]


class Samples(Protocol):
    """Audio that can be read at any sample. `is_wide` says that 16 bits are too few for it."""

    rate: int
    channels: int
    frames: int
    is_wide: bool

    def read(self, first: int, last: int) -> np.ndarray:
        """Return the samples from `first` up to `last` as a float32 array [samples, channels]."""


class _LibsndfileAudio:
    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file = file
        self.rate, self.channels, self.frames = int(file.samplerate), int(file.channels), int(file.frames)
        self.is_wide = file.subtype in _WIDER_THAN_16_BITS

    def read(self, first: int, last: int) -> np.ndarray:
        with audio_errors():
            if first != self._file.tell():
                self._file.seek(first)
            return self._file.read(last - first, dtype="float32", always_2d=True)


class Recording:
    """An open audio file. Positions are in samples.

    `fault` says why the end of the audio is lost, if it is; a stretch that ends earlier can still be read. `notes`
    collects what was odd about the file and has been put right. `dropouts` are the starts and ends, in seconds, of the
    stretches that a broadcast lost.
    """

    def __init__(self, samples: Samples, content: ByteRange, parts: list[Part], may_be_float: bool) -> None:
        self.samples, self.content, self.parts = samples, content, parts
        self.rate, self._may_be_float = samples.rate, may_be_float
        self.fault = next((part.fault for part in parts if part.fault), None)
        self.notes = {part.note for part in parts if part.note}
        self.dropouts: list[tuple[float, float]] = []

    @property
    def seconds(self) -> float:
        return self.samples.frames / self.rate

    @property
    def is_decoded(self) -> bool:
        """Whether FFmpeg decoded the file, because libsndfile may not read all of it."""
        return not isinstance(self.samples, _LibsndfileAudio)

    def sample_range(self, span: tuple[float, float] | None) -> tuple[int, int]:
        """Return the first and end sample of a `span` in seconds, or of the whole file if `span` is None."""
        start, end = span or (0, math.inf)
        if self.fault and end >= self.seconds:
            raise AudioError(self.fault)
        if span and (start >= self.seconds or self.seconds + MAX_OVERSHOOT_SECONDS < end < math.inf):
            raise AudioError(f"is {self.seconds:.2f} s long, but the segment runs from {start:.2f} to {end:.2f} s")
        return round(start * self.rate), round(min(end, self.seconds) * self.rate)

    def blocks(self, first: int, last: int, size: int, channel: int | None) -> Iterator[np.ndarray]:
        """Yield the samples from `first` up to `last`, mixed to one channel, in blocks of `size`."""
        check_length((last - first) / self.rate, MAX_RECORDING_SECONDS)
        for start in range(first, last, size):
            yield self.read(start, min(start + size, last), channel).mean(axis=1)

    def read(self, first: int, last: int, channel: int | None = None) -> np.ndarray:
        """Return the samples from `first` up to `last` as a [samples, channels] array of values in [-1, 1].

        A mono file is read whatever `channel` is: it is one side of a call that was saved as a file for each side. Two
        channels in opposite phase would cancel when mixed, so they are returned as one.
        """
        check_length((last - first) / self.rate, MAX_UTTERANCE_SECONDS)
        channels = self.samples.channels
        if channel is not None and 1 < channels <= channel:
            raise AudioError(f"has no channel {channel}: its channels are 0 to {channels - 1}")
        if last <= first:
            raise AudioError("is empty")
        samples = self.samples.read(first, last)
        if len(samples) < last - first:
            raise AudioError(f"is cut short: it has {first + len(samples)} of {self.samples.frames} samples")
        if self._may_be_float:
            if not np.isfinite(samples).all():
                raise AudioError("holds samples that are not numbers")
            samples /= self._full_scale
        if channel is not None and channels > 1:
            return samples[:, [channel]]
        if channels == 2 and _are_opposite(samples[:, 0], samples[:, 1]):
            self.notes.add("the two channels are in opposite phase, so one was inverted before mixing")
            return (samples[:, :1] - samples[:, 1:]) / 2
        return samples

    def check_complete(self, first: int, last: int) -> None:
        """Refuse a stretch that has lost so much to dropouts that its transcript would no longer fit it."""
        start, end = first / self.rate, last / self.rate
        lost = sum(max(min(end, until) - max(start, since), 0) for since, until in self.dropouts)
        if lost and not is_slight_loss(lost, end - start - lost):
            raise AudioError(f"has lost the packets of {lost:.1f} s between {start:.2f} and {end:.2f} s")

    def judge_loss(self, missing: float, damaged: float) -> None:
        """Take account of the seconds that are `missing` from the end, and of those that do not decode.

        A slight loss gets a note. More than that missing is a `fault`, and more than that damaged raises AudioError.
        """
        if missing and is_slight_loss(missing, self.seconds):
            self.notes.add("a fraction of a second that the header promises is missing from the end")
        elif missing and not self.fault:
            self.fault = f"is cut short: it has {self.seconds:.1f} s, and about {missing:.1f} s more are missing"
        if damaged and is_slight_loss(damaged, self.seconds - damaged):
            self.notes.add("a fraction of a second does not decode, and was replaced by silence")
        elif damaged:
            raise AudioError(self.fault or f"is damaged: {damaged:.1f} s of its {self.seconds:.1f} s do not decode")

    @cached_property
    def _full_scale(self) -> float:
        """The value that stands for full scale. It is judged on the whole file, so that all segments get one gain."""
        check_length(self.seconds, MAX_RECORDING_SECONDS)
        peak = 0.0
        for first in range(0, self.samples.frames, _SCAN_FRAMES):
            block = np.abs(self.samples.read(first, min(first + _SCAN_FRAMES, self.samples.frames)))
            peak = max(peak, float(block.max(initial=0, where=np.isfinite(block))))
        if peak <= _MAX_OVERLOAD:
            return 1.0
        scale = next((scale for scale in _INTEGER_SCALES if _MIN_INTEGER_PEAK < peak <= _MAX_OVERLOAD * scale), None)
        if scale is None:
            self.notes.add("the float samples go far past full scale, so the level was lowered")
        else:
            self.notes.add("the float samples are at the scale of integers, so they were scaled to full scale")
        return scale or peak


def decode_parts(parts: list[Part], max_seconds: float, track: str | None) -> DecodedAudio:
    from shard_tools.audio.ffmpeg import DecodedAudio  # PyAV is slow to import, and most files do not need it

    return DecodedAudio(parts, max_seconds, track)


@contextmanager
def open_recording(
    audio: bytes | Path,
    max_seconds: float = MAX_RECORDING_SECONDS,
    seeks: bool = True,
    decode: Decoder = decode_parts,
    track: str | None = None,
) -> Iterator[Recording]:
    """Open an audio file, given as a path or as bytes. Its content decides the format, and never its extension.

    A file that has to be decoded is refused as soon as it is known to be longer than `max_seconds`. `seeks` says
    that stretches of the file will be read, and not only all of it at once. libsndfile then garbles some MP3 frames.
    `track` names a sound track by its number or language.
    """
    with ExitStack() as stack:
        with audio_errors():
            content, parts, file = _open(audio, track, stack)
            if file is not None and not (seeks and file.format == "MP3"):
                check_sample_rate(file.samplerate)
                recording = Recording(_LibsndfileAudio(file), content, parts, file.subtype in ("FLOAT", "DOUBLE"))
                recording.judge_loss(recording.seconds * parts[0].missing_ratio, 0)
            else:
                decoded = decode(parts, max_seconds, track)
                recording = Recording(decoded, content, parts, decoded.is_wide)
                recording.notes.update(decoded.notes)
                recording.dropouts = decoded.dropouts
                recording.judge_loss(decoded.missing_seconds, decoded.damaged_seconds)
        yield recording


def count_channels(audio: bytes | Path, track: str | None = None) -> int:
    """Return the number of channels of an audio file, without decoding all of it."""
    with ExitStack() as stack, audio_errors():
        _, parts, file = _open(audio, track, stack)
        if file is not None:
            return int(file.channels)
        from shard_tools.audio import ffmpeg

        return ffmpeg.count_channels(parts[0], track)


@contextmanager
def audio_errors() -> Iterator[None]:
    """Turn the errors of libsndfile and of the file system into an `AudioError`."""
    try:
        yield
    except soundfile.LibsndfileError as error:
        raise AudioError(f"is not readable audio: {error.error_string}") from None
    except OSError as error:
        raise AudioError(f"cannot be read: {error.strerror}") from None


def _open(
    audio: bytes | Path, track: str | None, stack: ExitStack
) -> tuple[ByteRange, list[Part], soundfile.SoundFile | None]:
    """Return a file's bytes, its parts, and the file as libsndfile opens it, or None if it may not read all of it."""
    if isinstance(audio, Path) and not audio.is_file():
        raise AudioError("is a folder: name the audio files in it" if audio.is_dir() else "does not exist")
    content = ByteRange(io.BytesIO(audio) if isinstance(audio, bytes) else stack.enter_context(audio.open("rb")))
    parts = find_parts(content)
    if not parts:
        raise AudioError("is not readable audio: it holds only a tag" if content.size else "is empty")
    if (
        len(parts) > 1
        or track not in (None, "0")
        or not parts[0].is_exact
        or parts[0].format not in _LIBSNDFILE_FORMATS
    ):
        return content, parts, None
    # libsndfile gets a descriptor and no name, since it would take the extension as a hint.
    raw: IO[bytes] | int
    raw = io.BytesIO(audio) if isinstance(audio, bytes) else stack.enter_context(audio.open("rb")).fileno()
    try:
        file = stack.enter_context(soundfile.SoundFile(raw, closefd=False))
    except soundfile.LibsndfileError:
        return content, parts, None
    has_estimated_length = file.subtype.startswith("MPEG") and parts[0].format != "mp3"
    return content, parts, file if file.frames and file.seekable() and not has_estimated_length else None


def _are_opposite(left: np.ndarray, right: np.ndarray) -> bool:
    left, right = left - left.mean(), right - right.mean()
    return float(left @ right) < _OPPOSITE_CORRELATION * math.sqrt(float(left @ left) * float(right @ right))
