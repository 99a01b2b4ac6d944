"""A stored file as a path on this machine, for readers that map it into memory."""

import hashlib
from functools import lru_cache
from pathlib import Path

from shard_tools.cache import cache_folder
from shard_tools.manifest import StoredFile
from shard_tools.storage import LocalPath, Location


def local_copy(folder: Location, file: StoredFile) -> Path:
    """Return a local path to `file`, after checking its hash.

    A remote file is first downloaded to the cache folder, where all of the user's processes share the copy.
    """
    location = folder / file.name
    if not isinstance(location, LocalPath):
        location = LocalPath(cache_folder() / "files" / hashlib.sha256(file.sha256.encode()).hexdigest())
        if not location.exists():
            location.create(file.read(folder, cached=False))
    if not _matches(location.path, file):
        location.write(file.read(folder, cached=False))  # a damaged original raises here; a damaged copy is replaced
    return location.path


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
