"""The names under which DuckDB reads stored parquet files."""

from __future__ import annotations

import glob
from datetime import UTC, datetime
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile

from shard_tools.errors import InputError, StorageError
from shard_tools.manifest import StoredFile
from shard_tools.storage import LocalPath, Location


class StoredFiles(AbstractFileSystem):
    """Lets DuckDB read ranges of files in buckets through our own clients, so that it needs no extension."""

    protocol = "stored"
    cachable = False

    def __init__(self) -> None:
        super().__init__()
        self._files: list[tuple[Location, int]] = []
        self.fault: Exception | None = None
        """The error of the last read that failed. DuckDB would wrap it in a traceback."""

    def name(self, folder: Location, file: StoredFile) -> str:
        """Return the name to give DuckDB for a file. It reads a local file itself, and takes its name as a pattern."""
        if isinstance(folder, LocalPath):
            return glob.escape(f"{folder}/{file.name}")
        self._files.append((folder / file.name, file.size))
        return f"{self.protocol}://{len(self._files) - 1}"

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        return {"name": path, "type": "file", "size": self._files[int(self._strip_protocol(path))][1]}

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(0, UTC)  # A stored file never changes.

    def cat_file(self, path: str, start: int, end: int, **options: Any) -> bytes:
        location, size = self._files[int(self._strip_protocol(path))]
        try:
            if len(data := location.read(start, wanted := min(end, size) - start)) < wanted:
                raise StorageError(f"{location} is damaged: it is cut short")
        except InputError as error:
            self.fault = error
            raise
        return data

    def _open(self, path: str, mode: str = "rb", **options: Any) -> AbstractBufferedFile:
        return _RangeReader(self, path, cache_type="none")


class _RangeReader(AbstractBufferedFile):
    def _fetch_range(self, start: int, end: int) -> bytes:
        return bytes(self.fs.cat_file(self.path, start, end))
