"""A stored file as a path on this machine, for readers that map it into memory."""

import hashlib
from functools import lru_cache
from pathlib import Path

from filelock import FileLock

from shard_tools.ahead import map_ahead
from shard_tools.cache import cache_folder
from shard_tools.errors import StorageError
from shard_tools.manifest import StoredFile
from shard_tools.storage import LocalPath, Location, open_atomically

_PART_BYTES, _THREADS = 8 << 20, 4


def local_copy(folder: Location, file: StoredFile) -> Path:
    """Return a local path to `file`, after checking its hash.

    A remote file is first downloaded to the cache folder, by one of the user's processes, while the others wait.
    """
    location = folder / file.name
    if isinstance(location, LocalPath):
        if not _matches(location.path, file):
            file.read(folder)  # This raises the error that names the damage.
        return location.path
    path = cache_folder() / "files" / hashlib.sha256(file.sha256.encode()).hexdigest()
    if not _matches(path, file):
        path.parent.mkdir(exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not _matches(path, file):
                download(location, file.size, path)
        if not _matches(path, file):
            raise StorageError(f"{location} is damaged: its size or hash differs from the recorded one")
    return path


def download(location: Location, size: int, path: Path) -> None:
    """Copy a remote file to the disk, with only a few parts of it in memory."""
    starts = range(0, size, _PART_BYTES)
    with open_atomically(path) as copy:
        copy.writelines(
            map_ahead(lambda at: location.read(at, _PART_BYTES), starts, min(len(starts) - 1, _THREADS) if size else 0)
        )


def stored_file(path: Path) -> StoredFile:
    """Describe a local file as a manifest would, without reading it all into memory."""
    status = path.stat()
    return StoredFile(path.name, status.st_size, _digest(path, (status.st_ino, status.st_size, status.st_mtime_ns)))


def _matches(path: Path, file: StoredFile) -> bool:
    try:
        return stored_file(path).sha256 == file.sha256
    except FileNotFoundError:
        return False


@lru_cache(maxsize=256)
def _digest(path: Path, version: tuple[int, ...]) -> str:
    """Return a file's SHA-256. It is cached per `version`, since an actor opens the same large graph in many jobs."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
