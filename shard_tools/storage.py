"""Locations of files: local paths, and URLs in object stores."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Protocol, TypeAlias, runtime_checkable

from shard_tools.errors import AccessDeniedError, MissingFileError, StorageError


@runtime_checkable
class Location(Protocol):
    """A file or a folder. A location holds no connection, so it can be sent to other processes."""

    def __truediv__(self, name: str) -> Location: ...

    def resolve(self, path: str) -> Location:
        """Return the location of a path relative to this folder. The path may contain `..`."""

    def exists(self) -> bool:
        """Return whether a file is stored here. A folder does not count."""

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        """Read `size` bytes from `offset`, or up to the end. Raises MissingFileError if there is no file."""

    def write(self, data: bytes) -> None:
        """Replace the file. A reader sees all of the old bytes or all of the new ones."""

    def create(self, data: bytes) -> bool:
        """Write the file unless it exists, and return whether this call wrote it."""

    def delete(self) -> None: ...

    def children(self) -> list[str]:
        """Return the sorted names of the files and folders directly inside this folder."""


Place: TypeAlias = str | os.PathLike[str] | Location


def reading_threads(location: Location) -> int:
    """Return how many reads to run at once to hide a server's latency. A local disk needs no threads."""
    return 0 if isinstance(location, LocalPath) else 32


def is_there(file: Location) -> bool:
    """Tell whether an optional file exists. A store that may be read but not listed refuses a file that is missing."""
    try:
        return file.exists()
    except AccessDeniedError:
        return False


def locate(place: Place) -> Location:
    """Turn a path or URL into a `Location`."""
    if not isinstance(place, str | os.PathLike):
        return place
    name = os.fspath(place).removeprefix("file://")
    if re.match(r"\w+://", name):
        from shard_tools.remote import Url

        return Url.parse(name)
    return LocalPath(Path(name).expanduser().absolute())


@dataclass(frozen=True)
class LocalPath:
    """A `Location` on a local file system. Writes are atomic."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> LocalPath:
        return LocalPath(self.path / name)

    def resolve(self, path: str) -> LocalPath:
        return LocalPath((self.path / path).resolve())

    def exists(self) -> bool:
        return self.path.is_file()

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        try:
            with self.path.open("rb") as file:
                file.seek(offset)
                return file.read(size)
        except (FileNotFoundError, NotADirectoryError):
            raise MissingFileError(f"{self} is missing") from None

    def write(self, data: bytes) -> None:
        with self._write_temporary(data) as draft:
            draft.replace(self.path)

    def create(self, data: bytes) -> bool:
        with self._write_temporary(data) as draft:
            return move_if_absent(draft, self.path)

    def delete(self) -> None:
        self.path.unlink(missing_ok=True)

    def children(self) -> list[str]:
        return sorted(child.name for child in self.path.iterdir()) if self.path.is_dir() else []

    @contextmanager
    def _write_temporary(self, data: bytes) -> Iterator[Path]:
        with _temporary_beside(self.path) as draft:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            yield draft


@contextmanager
def open_atomically(path: Path) -> Iterator[IO[bytes]]:
    """Open a file of sstream's own for writing. The file appears under its name only once it is complete."""
    with _temporary_beside(path) as draft:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)


@contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    """Yield a temporary path in the folder of `path`, and remove any file left there afterwards."""
    draft = path.with_name(draft_name())
    try:
        with naming_unwritable(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def draft_name() -> str:
    """Return a new hidden name for a file or folder that is not complete yet."""
    return f".{uuid.uuid4().hex}.draft"


def is_draft(name: str) -> bool:
    return re.search(r"\.[0-9a-f]{32}\.draft$", name) is not None


@contextmanager
def naming_unwritable(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, its draft or its folders into an error that names `path`."""
    try:
        yield
    except OSError as error:
        name = str(error.filename or path)
        if not is_draft(name) and not path.is_relative_to(name):
            raise
        raise StorageError(f"{path} cannot be written: {error.strerror}") from None


def move_if_absent(draft: Path, path: Path) -> bool:
    """Rename `draft` to `path` unless that exists, and return whether it did. Of two callers, only one succeeds."""
    try:
        path.hardlink_to(draft)
        draft.unlink()
    except OSError:
        if path.exists():
            return False
        draft.replace(path)  # a file system without hard links
    return True


def delete_folder(folder: Location) -> None:
    """Delete everything under a folder."""
    if isinstance(folder, LocalPath):
        shutil.rmtree(folder.path)
        return
    for name in folder.children():
        delete_folder(folder / name)
        (folder / name).delete()
