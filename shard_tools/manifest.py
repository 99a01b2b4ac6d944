"""The small JSON files that describe stored data, and the hashes with which they verify it."""

from __future__ import annotations

import hashlib
import json
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from shard_tools.cache import read_cache
from shard_tools.errors import InputError, MissingFileError, StorageError
from shard_tools.storage import LocalPath, Location


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def fingerprint(value: object) -> str:
    """Return a short hash of any value that JSON can hold."""
    return sha256(json.dumps(value, sort_keys=True).encode())[:16]


def encode_json(value: object) -> bytes:
    return json.dumps(value, indent=1, ensure_ascii=False).encode() + b"\n"


def read_json(location: Location) -> dict[str, Any]:
    data = location.read()
    try:
        value = json.loads(data)
    except ValueError as error:
        raise StorageError(f"{location} is damaged: {error}") from None
    if not isinstance(value, dict):
        raise StorageError(f"{location} is damaged: it holds no JSON object")
    return value


def read_checked(read: Callable[[], bytes], digest: str, cached: bool) -> tuple[bytes, bool]:
    """Return the bytes that `read` gives, and whether their hash is `digest`. With `cached`, use any disk cache."""
    cache = read_cache() if cached else None
    if cache is not None and (data := cache.get(digest, retry=True)) is not None and sha256(data) == digest:
        return data, True
    data = read()
    is_sound = sha256(data) == digest
    if cache is not None and is_sound and len(data) < cache.size_limit / 2:
        with suppress(OSError, sqlite3.OperationalError):  # A full disk only makes the next read a miss.
            cache.set(digest, data, retry=True)
    return data, is_sound


def check_version(file: object, version: int, newest: int) -> None:
    """Refuse a file that a newer release wrote."""
    if version > newest:
        raise InputError(f"{file} has format version {version}, and this sstream reads up to {newest}: upgrade sstream")


class Format(NamedTuple):
    """A kind of stored folder, and the newest version of it that this code reads and writes."""

    kind: str
    version: int

    @property
    def file(self) -> str:
        return f"{self.kind}.json"

    def encode(self, content: dict[str, Any]) -> bytes:
        return encode_json({"format": f"sstream-{self.kind}", "version": self.version, **content})

    def read(self, folder: Location, *keys: str) -> dict[str, Any]:
        """Read and check the manifest of `folder`, which must hold `keys`."""
        location = folder / self.file
        try:
            content = read_json(location)
        except MissingFileError:
            raise MissingFileError(f"{folder} is not a {self.kind}: it has no {self.file}") from None
        version = content.get("version")
        if content.get("format") != f"sstream-{self.kind}" or not isinstance(version, int):
            raise InputError(f"{location} was not written by sstream")
        check_version(location, version, self.version)
        if missing := [key for key in keys if key not in content]:
            raise StorageError(f"{location} is damaged: it lacks {', '.join(missing)}")
        return content


@dataclass(frozen=True)
class StoredFile:
    """A file as a manifest records it. `name` is relative to the manifest's folder."""

    name: str
    size: int
    sha256: str

    def __post_init__(self) -> None:
        if self.name.startswith("/") or ".." in self.name.split("/"):
            raise StorageError(f"a manifest names {self.name!r}, which lies outside its folder")

    @classmethod
    def write(cls, folder: Location, name: str, data: bytes) -> StoredFile:
        (folder / name).write(data)
        return cls(name, len(data), sha256(data))

    def read(self, folder: Location, cached: bool = True) -> bytes:
        location = folder / self.name
        data, is_sound = read_checked(location.read, self.sha256, cached and not isinstance(location, LocalPath))
        if len(data) != self.size:
            raise StorageError(f"{location} is damaged: it has {len(data)} bytes, not {self.size}")
        if not is_sound:
            raise StorageError(f"{location} is damaged: its hash differs from the recorded one")
        return data
