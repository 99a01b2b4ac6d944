"""The user's cache folder, and an optional disk cache inside it for data read from URLs."""

from __future__ import annotations

import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from shard_tools.errors import InputError

_BLOCK_BYTES = 4096  # a file takes up whole blocks
_FULLNESS_AFTER_EVICTION = 0.9


def cache_folder() -> Path:
    """Return the first writable one of `$SSTREAM_CACHE`, the user's cache folder and a private temporary folder.

    Compiled code is loaded from the folder, so a folder that another user owns is never chosen. Windows has no
    user numbers, and gives each user a temporary folder.
    """
    user = os.getuid() if hasattr(os, "getuid") else None
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    choices = (
        os.environ.get("SSTREAM_CACHE"),
        Path(home, "sstream"),
        Path(tempfile.gettempdir(), "sstream" if user is None else f"sstream-{user}"),
    )
    for folder in (Path(choice) for choice in choices if choice):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            continue
        if user in (None, folder.stat().st_uid) and os.access(folder, os.W_OK):
            return folder
    raise InputError("there is no writable cache folder: set SSTREAM_CACHE to a folder of your own")


class DiskCache(NamedTuple):
    """A cache of bytes keyed by their SHA-256, shared by all of a user's processes.

    When the cache reaches `limit` bytes, the oldest files are evicted.

    Readers check the hash, so a file that a kill or a full disk left half written is only a miss.
    """

    folder: Path
    limit: int

    @classmethod
    def from_environment(cls) -> DiskCache | None:
        """Return a cache of `$SSTREAM_CACHE_GB` gigabytes, or None if that variable is unset or 0."""
        text = os.environ.get("SSTREAM_CACHE_GB") or "0"
        if not re.fullmatch(r"\d+\.?\d*", text):
            raise InputError(f"SSTREAM_CACHE_GB is {text!r}: expected a number of gigabytes, such as 50")
        return cls(cache_folder() / "reads", int(float(text) * 1e9)) if float(text) else None

    def get(self, digest: str) -> bytes | None:
        try:
            return self._path(digest).read_bytes()
        except OSError:
            return None

    def put(self, digest: str, data: bytes) -> None:
        size, path, usage_file = _footprint(len(data)), self._path(digest), self.folder / "bytes"
        if size > _FULLNESS_AFTER_EVICTION * self.limit:
            return
        with suppress(OSError), FileLock(self.folder / "lock"):
            path.parent.mkdir(exist_ok=True)
            recorded = usage_file.read_text() if usage_file.exists() else ""
            used = int(recorded) if recorded.isdecimal() else self.limit
            if used + size > self.limit:
                used = self._evict(_FULLNESS_AFTER_EVICTION * self.limit - size)
            usage_file.write_text(str(used + size))  # written first, so that a kill can only overstate the usage
            path.write_bytes(data)

    def _evict(self, room: float) -> int:
        """Delete all but the newest files that fit into `room` bytes, and return the bytes still in use."""
        files = ((path.stat(), path) for path in self.folder.glob("??/*"))
        total = kept = 0
        for _, size, path in sorted(((s.st_mtime_ns, s.st_size, str(p)) for s, p in files), reverse=True):
            total += _footprint(size)
            if total <= room:
                kept = total
            else:
                Path(path).unlink()
        return kept

    def _path(self, digest: str) -> Path:
        """Return the file for a digest. The digest comes from a manifest, so it is sanitised to stay in the cache."""
        name = re.sub(r"[^0-9a-f]", "", digest).ljust(64, "0")
        return self.folder / name[:2] / name[2:64]


def _footprint(size: int) -> int:
    """Return the disk space that a file of `size` bytes takes up."""
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES
