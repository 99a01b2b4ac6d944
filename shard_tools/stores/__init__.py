"""Clients of object stores and web servers.

Each uses its cloud's own SDK, so credentials are found and refreshed as they are in that cloud's tools. The SDKs have
no threads of their own, so a forked process only needs a new client. They do not retry, since `remote.Url` does.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import IO, NamedTuple, Protocol

from shard_tools.errors import InputError

PIECE_BYTES = 1 << 16
CONNECTIONS = 64
NOT_IMPLEMENTED = 501
_MODULES = {"s3": "s3", "gs": "google", "az": "azure", "http": "web", "https": "web"}
SCHEMES = tuple(_MODULES)
_SETTINGS = "AWS_", "GOOGLE_", "AZURE_", "STORAGE_EMULATOR_"
# When an upload's last byte is sent, megabytes can still be in buffers on their way, and no reply can come.
SLOWEST_BYTES_PER_SECOND, BUFFERED_BYTES = 100_000, 16 << 20


class RequestError(Exception):
    """A failed request. `status` is its HTTP status, or 0 if there was no reply. The message has no secret."""

    def __init__(self, status: int, message: str, is_transient: bool = False) -> None:
        super().__init__(f"status {status}, {message}" if status else message)
        self.status = status
        self.is_transient = is_transient or status in (0, 408, 429) or (status >= 500 and status != NOT_IMPLEMENTED)


class StoredObject(NamedTuple):
    """An entry of a listing. The key of a folder ends in a slash. `version` changes when the content does."""

    key: str
    size: int = 0
    version: str = ""


class Store(Protocol):
    """One bucket or server. Every failure of a request is a `RequestError`."""

    def look_up(self, key: str) -> None:
        """Fail with status 404 unless the object exists. A folder is not an object."""

    def read(self, key: str, start: int, end: int | None) -> Iterable[bytes]: ...

    def write(self, key: str, file: IO[bytes], size: int, if_absent: bool) -> None:
        """With `if_absent`, fail with status 412 if the object exists, or with 501 if the server cannot do that."""

    def delete(self, key: str) -> None:
        """Delete an object, or an empty folder in a store that has real folders."""

    def objects(self, prefix: str, recursive: bool) -> Iterator[StoredObject]: ...


_stores: dict[object, Store] = {}
_locks: dict[int, threading.Lock] = {}


def store_for(root: str, stall_seconds: float) -> Store:
    """Return this process's client for a bucket or server. A connection is dropped after `stall_seconds` of silence."""
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith(_SETTINGS))
    key = root, os.getpid(), stall_seconds, settings
    with _locks.setdefault(os.getpid(), threading.Lock()):
        if key not in _stores:
            try:
                module = import_module(f"{__name__}.{_MODULES[root.partition(':')[0].lower()]}")
            except ImportError as error:
                raise InputError(f"URLs need {error.name}: install sstream with the extra `cloud` or `all`") from None
            _stores[key] = module.Client(root, stall_seconds)
        return _stores[key]


def upload_timeout(stall_seconds: float, size: int) -> float:
    return stall_seconds + min(size, BUFFERED_BYTES) / SLOWEST_BYTES_PER_SECOND


def range_header(start: int, end: int | None) -> str:
    return f"bytes={start}-{'' if end is None else end - 1}"


def within_range(pieces: Iterable[bytes], at: int, start: int, end: int | None) -> Iterator[bytes]:
    """Cut a reply that begins at the byte `at` down to the wanted range. Some servers send the whole file."""
    for piece in pieces:
        yield piece[max(start - at, 0) : None if end is None else end - at]
        at += len(piece)
        if end is not None and at > end:
            return
