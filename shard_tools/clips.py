"""Read and cut the audio of a listing's entries, giving the bytes that a corpus stores."""

from __future__ import annotations

import struct
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from shard_tools import matrices, pauses
from shard_tools.audio import Clip, encode_audio, read_stored
from shard_tools.audio_limits import MAX_RECORDING_SECONDS, MAX_UTTERANCE_SECONDS, AudioError
from shard_tools.containers import Part
from shard_tools.errors import InputError
from shard_tools.recording import Recording, count_channels, decode_parts, open_recording
from shard_tools.sources.listing import Audio, Command, Entry, File, Matrix
from shard_tools.sources.records import segment_id
from shard_tools.storage import locate

if TYPE_CHECKING:
    from shard_tools.ffmpeg import DecodedAudio

_CUT_ABOVE_SECONDS, _CUT_TO_SECONDS = 60.0, 30.0
_MAX_MEMBER_BYTES = 1 << 31
_MAX_FLAC_CHANNELS = 8
_SHARED_RECORDINGS = 4


class SilentAudioError(AudioError):
    """A long recording has no sound to cut out."""


class Cutting(NamedTuple):
    """Which channel to keep, and how to cut long recordings.

    Untranscribed audio longer than `max_seconds` is cut at pauses into pieces of at most that length. Each piece keeps
    `padding` seconds of the pauses around it.
    """

    channel: int | None = None
    max_seconds: float | None = None
    padding: float = 0.3


class ClipReader:
    """Reads the audio of entries. The last recording stays open, because its segments are listed consecutively."""

    def __init__(self, cutting: Cutting) -> None:
        self._cutting, self._files = cutting, ExitStack()
        self._opened: tuple[tuple[Audio, float, bool], Recording | AudioError] | None = None

    @property
    def notes(self) -> list[str]:
        """What was odd about the last recording, and has been put right."""
        return sorted(self._recording.notes) if self._recording else []

    @property
    def seconds(self) -> float:
        """The length of the last recording."""
        return self._recording.seconds if self._recording else 0.0

    @property
    def _recording(self) -> Recording | None:
        return self._opened[1] if self._opened and isinstance(self._opened[1], Recording) else None

    def close(self) -> None:
        self._opened = None
        self._files.close()

    def clips(self, entry: Entry) -> Iterator[tuple[Entry, Clip]]:
        """Yield the entry with its audio, or a new entry for each piece if the audio is cut at pauses.

        Unless `max_seconds` is set, a segment that the user defined is cut only if it is past the length limit of an
        utterance. Raises AudioError if the audio is unusable.
        """
        if isinstance(entry.audio, Matrix):
            matrix = _read_matrix(entry.audio)
            self.close()
            yield entry, Clip(matrices.encode_matrix(matrix), "npy", len(matrix) * matrices.FRAME_SECONDS, 0)
            return
        audio, max_seconds = entry.audio, self._cutting.max_seconds
        recording = self._open(entry, audio, seeks=entry.span is not None)
        if entry.channel is None and recording.samples.channels > 1:
            entry = entry._replace(channel=self._cutting.channel)
        channel = entry.channel
        first, last = recording.sample_range(entry.span)
        limit = max_seconds or (_CUT_ABOVE_SECONDS if entry.span is None else MAX_UTTERANCE_SECONDS)
        if entry.text is not None or last - first <= limit * recording.rate:
            yield entry, _clip(recording, first, last, channel)
            return
        if recording.parts[0].format == "mp3" and not recording.is_decoded:
            recording = self._open(entry, audio, seeks=True)
            first, last = recording.sample_range(entry.span)
        step = round(recording.rate * pauses.FRAME_SECONDS)
        levels = pauses.frame_levels(recording.blocks(first, last, 1000 * step, channel), step)
        longest = int((max_seconds or _CUT_TO_SECONDS) * recording.rate / step)
        padding = int(self._cutting.padding * recording.rate / step)
        if not (runs := list(pauses.find_speech(levels, longest, padding))):
            raise SilentAudioError("is silent")
        for run in runs:
            start, end = (min(first + frame * step, last) for frame in run)
            span = start / recording.rate, end / recording.rate
            yield entry._replace(id=segment_id(entry.id, *span), span=span), _clip(recording, start, end, channel)

    def _open(self, entry: Entry, audio: File | Command, seeks: bool) -> Recording:
        is_one_utterance = entry.span is None and entry.text is not None
        max_seconds = MAX_UTTERANCE_SECONDS if is_one_utterance else MAX_RECORDING_SECONDS
        key = audio, max_seconds, seeks
        if self._opened is None or self._opened[0] != key:
            self.close()
            try:
                content = _content(audio)
                decode = partial(_decode_shared, content) if entry.span and isinstance(content, Path) else decode_parts
                self._opened = key, self._files.enter_context(open_recording(content, max_seconds, seeks, decode))
            except AudioError as error:
                self._opened = key, error
        if isinstance(found := self._opened[1], AudioError):
            raise found
        return found


def channels_of(audio: Audio) -> int:
    """Return how many channels some audio has. Unusable audio counts as one, and is reported when it is packed."""
    try:
        return 1 if isinstance(audio, Matrix) else max(count_channels(_content(audio)), 1)
    except AudioError:
        return 1


def forget_decoded_recordings() -> None:
    """Free the temporary files of the decoded recordings that this process keeps for their further segments."""
    _shared_decoding.cache_clear()


def _clip(recording: Recording, first: int, last: int, channel: int | None) -> Clip:
    """Return the samples from `first` up to `last` encoded for storage, after decoding them as a check.

    A compressed file that is used whole and needs no repair keeps its bytes. Any other audio is encoded as FLAC.
    """
    samples, rate = recording.read(first, last, channel), recording.rate
    is_whole = samples.shape == (recording.samples.frames, recording.samples.channels)
    format = recording.parts[0].format
    if is_whole and len(recording.parts) == 1 and format in ("flac", "ogg", "mp3"):
        data = recording.content.at(0, recording.content.size)
        if not recording.is_decoded or (not recording.notes and _stored_shape(data) == samples.shape):
            extension = "opus" if format == "ogg" and b"OpusHead" in data[:64] else format
            return Clip(data, extension, len(samples) / rate, rate)
    if samples.shape[1] > _MAX_FLAC_CHANNELS:
        samples = samples.mean(axis=1)
    return Clip(encode_audio(samples, rate, 24 if recording.samples.is_wide else 16), "flac", len(samples) / rate, rate)


def _stored_shape(data: bytes) -> tuple[int, ...] | None:
    """Return the shape of the samples that a reader of the corpus would get from these bytes, if it can read them."""
    try:
        return read_stored(data)[0].shape
    except AudioError:
        return None


class _SharedDecoding:
    """One recording's decoded samples. Its segments span many groups, and each group would otherwise decode it all."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.audio: DecodedAudio | None = None


@lru_cache(maxsize=_SHARED_RECORDINGS)
def _shared_decoding(path: Path, size: int, modified: int) -> _SharedDecoding:
    return _SharedDecoding()


def _decode_shared(path: Path, parts: list[Part], max_seconds: float) -> DecodedAudio:
    status = path.stat()
    shared = _shared_decoding(path, status.st_size, status.st_mtime_ns)
    with shared.lock:
        if shared.audio is None:
            shared.audio = decode_parts(parts, max_seconds)
        return shared.audio


def _content(audio: File | Command) -> bytes | Path:
    return _run(audio) if isinstance(audio, Command) else _locate(audio)


def _locate(file: File) -> bytes | Path:
    """Return the path of a plain file, or the bytes of a member of an archive."""
    if file.size is None:
        return Path(file.path)
    if file.is_remote:
        if file.size > _MAX_MEMBER_BYTES:
            raise AudioError(f"has {file.size:,} bytes, past the limit of {_MAX_MEMBER_BYTES:,} for a file in a bucket")
        return locate(file.path).read(file.offset, file.size)  # A failure here ends the job, and skips nothing.
    try:
        with Path(file.path).open("rb") as archive:
            archive.seek(file.offset)
            return _read_exactly(archive, file.size)
    except OSError as error:
        raise AudioError(f"cannot be read: {error.strerror}") from None


def _read_exactly(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= _MAX_MEMBER_BYTES:
        raise AudioError(f"claims {size:,} bytes, past the limit of {_MAX_MEMBER_BYTES:,}")
    if len(data := file.read(size)) < size:
        raise AudioError("is cut short")
    return data


def _run(command: Command) -> bytes:
    result = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command.line],
        cwd=command.folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if result.returncode:
        complaint = result.stderr.decode(errors="replace").strip()[-200:]
        raise AudioError(f"is unavailable: the command exited with status {result.returncode}. {complaint}".strip())
    return result.stdout


def _read_matrix(place: Matrix) -> np.ndarray:
    try:
        with Path(place.path).open("rb") as archive:
            archive.seek(place.offset)
            opening = archive.read(6).partition(b" ")[0]
            archive.seek(place.offset + len(opening) + 1)
            kind = opening[2:].decode("latin-1") if opening.startswith(b"\0B") else ""
            matrix = matrices.read_kaldi_matrix(kind, lambda size: _read_exactly(archive, size))
        bounds = [part.split(":") for part in place.ranges.split(",")]
        matrix = matrix[tuple(slice(int(pair[0]), int(pair[1]) + 1) if any(pair) else slice(None) for pair in bounds)]
    except InputError:
        raise
    except (OSError, ValueError, IndexError, struct.error) as error:
        raise AudioError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if not matrix.size or not np.isfinite(matrix).all():
        raise AudioError("is empty, or holds values that are not numbers")
    if len(matrix) * matrices.FRAME_SECONDS > MAX_UTTERANCE_SECONDS:
        raise AudioError(f"has {len(matrix):,} frames, past the limit of {MAX_UTTERANCE_SECONDS} s an utterance")
    return matrix
