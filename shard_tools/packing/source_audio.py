"""Get at the bytes of a source's audio, and tell whether they are the same as at another time or place.

A *digest* is the SHA-256 of the bytes, and is what identifies audio. A *stamp* only saves reading a file again: as long
as it stays the same, so does the digest.
"""

from __future__ import annotations

import hashlib
import os
import struct
import subprocess
import time
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from shard_tools.audio import matrices
from shard_tools.audio.limits import MAX_UTTERANCE_SECONDS, AudioError
from shard_tools.errors import InputError
from shard_tools.manifest import fingerprint, sha256
from shard_tools.sources.listing import Audio, Command, File, Matrix
from shard_tools.storage import locate

READING_THREADS = 8
_MAX_MEMBER_BYTES = 1 << 31
_CLOCK_STEP_NANOSECONDS = 2 * 10**9  # The coarsest file systems count time in such steps.


def size_of(audio: Audio) -> int | None:
    """Return the size of audio in bytes, 0 if that is not known without reading it, or None if its file is missing."""
    if isinstance(audio, Command):
        return 0
    if isinstance(audio, File) and audio.is_remote:
        return audio.size
    if (status := _status(audio.path)) is None:
        return None
    if isinstance(audio, Matrix):
        return 0
    return status.st_size if audio.size is None else audio.size


def stamp_of(audio: Audio) -> str | None:
    """Return a hash that changes whenever the audio is written to or replaced, or None if nothing can vouch for that.

    For a file, it covers the inode and its change time. Unlike the modification time, no program can set that back.
    For an object in a bucket, it covers the ETag.
    """
    if isinstance(audio, Command):
        return None
    if isinstance(audio, File) and audio.is_remote:
        return fingerprint(audio) if audio.version else None
    status = _status(audio.path)
    if status is None or os.name == "nt":  # Windows gives the time of creation in place of the change time.
        return None
    if time.time_ns() - status.st_ctime_ns < _CLOCK_STEP_NANOSECONDS:  # Another write could get the same time.
        return None
    return fingerprint([audio, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns])


def digest_of(audio: Audio) -> str | None:
    """Read some audio, and return its digest, or None if it cannot be read. A command is run."""
    try:
        return digest_content(read_matrix(audio).tobytes() if isinstance(audio, Matrix) else content_of(audio))
    except AudioError:
        return None


def digest_content(content: bytes | Path) -> str | None:
    """Return the digest of some bytes or of a file, or None if the file cannot be read."""
    if isinstance(content, bytes):
        return sha256(content)
    try:
        return _digest_file(content, file_version(content)) if content.is_file() else None
    except (OSError, ValueError):
        return None


def file_version(path: Path) -> tuple[int, ...]:
    """Return a key under which one run may keep what it has read from a file."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=4096)
def _digest_file(path: Path, version: tuple[int, ...]) -> str:
    """The result is cached, since a recording's segments are packed in many groups."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return None


def content_of(audio: File | Command) -> bytes | Path:
    """Return the path of a plain file, or the bytes of any other audio."""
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


def read_matrix(place: Matrix) -> np.ndarray:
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
