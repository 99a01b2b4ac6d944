"""Read and cut the audio of a listing's entries, giving the bytes that a corpus stores."""

from __future__ import annotations

import struct
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from shard_tools import matrices, pauses
from shard_tools.audio import MAX_UTTERANCE_SECONDS, AudioError, Clip, Recording, open_recording
from shard_tools.errors import InputError
from shard_tools.sources.listing import Audio, Command, Entry, File, Matrix
from shard_tools.sources.records import segment_id

_CUT_ABOVE_SECONDS, _CUT_TO_SECONDS = 60.0, 30.0
_MAX_MEMBER_BYTES = 1 << 31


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
        self._opened: tuple[Audio, Recording | AudioError] | None = None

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
            yield entry, Clip(matrices.encode_matrix(matrix), "npy", len(matrix) * matrices.FRAME_SECONDS, 0)
            return
        recording, max_seconds = self._open(entry.audio), self._cutting.max_seconds
        channel = self._cutting.channel if entry.channel is None else entry.channel
        first, last = recording.sample_range(entry.span)
        limit = max_seconds or (_CUT_ABOVE_SECONDS if entry.span is None else MAX_UTTERANCE_SECONDS)
        if entry.text is not None or last - first <= limit * recording.rate:
            yield entry, recording.clip(first, last, channel)
            return
        step = round(recording.rate * pauses.FRAME_SECONDS)
        levels = pauses.frame_levels(recording.blocks(first, last, 1000 * step, channel), step)
        longest = int((max_seconds or _CUT_TO_SECONDS) * recording.rate / step)
        padding = int(self._cutting.padding * recording.rate / step)
        if not (runs := list(pauses.find_speech(levels, longest, padding))):
            raise AudioError("is silent")
        for run in runs:
            start, end = (min(first + frame * step, last) for frame in run)
            span = start / recording.rate, end / recording.rate
            yield entry._replace(id=segment_id(entry.id, *span), span=span), recording.clip(start, end, channel)

    def _open(self, audio: File | Command) -> Recording:
        if self._opened is None or self._opened[0] != audio:
            self.close()
            try:
                content = _run(audio) if isinstance(audio, Command) else _locate(audio)
                self._opened = audio, self._files.enter_context(open_recording(content))
            except AudioError as error:
                self._opened = audio, error
        if isinstance(found := self._opened[1], AudioError):
            raise found
        return found


def _locate(file: File) -> bytes | Path:
    """Return the path of a plain file, or the bytes of a member of an archive."""
    if file.size is None:
        return Path(file.path)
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
