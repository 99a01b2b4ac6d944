"""Tables that live in a temporary file, so that listing a source of any size takes the same memory."""

from __future__ import annotations

import json
import os
import sqlite3
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from shard_tools.errors import StorageError
from shard_tools.text import Line, duplicate_error, keyed_lines


class DiskTable:
    """A map from unique keys to JSON values. `items` sorts by each entry's `rank`, which defaults to its key.

    The table is an unnamed SQLite database. SQLite unlinks such a file at once, so not even a kill leaves it behind.
    """

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._run("PRAGMA journal_mode = OFF")
        self._run("CREATE TABLE items (key BLOB PRIMARY KEY, rank BLOB, value TEXT)")
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __contains__(self, key: str) -> bool:
        return self._run("SELECT 1 FROM items WHERE key = ?", _encode(key)).fetchone() is not None

    def add(self, key: str, value: Any = None, rank: str | None = None) -> bool:
        """Store a value unless the key is already present, and return whether the value was stored."""
        row = _encode(key), _encode(key if rank is None else rank), json.dumps(value)
        added = self._run("INSERT OR IGNORE INTO items VALUES (?, ?, ?)", *row).rowcount
        self._count += added
        return bool(added)

    def get(self, key: str) -> Any:
        """Return the key's value, or None if the key is absent."""
        row = self._run("SELECT value FROM items WHERE key = ?", _encode(key)).fetchone() if self._count else None
        return row and json.loads(row[0])

    def items(self, prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Yield the keys that start with `prefix` and their values, sorted by rank."""
        where = "WHERE key BETWEEN ? AND ?" if prefix else ""
        bounds = [_encode(prefix), _encode(prefix) + b"\xff"] if prefix else []
        for key, value in self._run(f"SELECT key, value FROM items {where} ORDER BY rank", *bounds):
            yield key.decode(errors="surrogatepass"), json.loads(value)

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        try:
            return self._database.execute(statement, values)
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"a temporary table cannot be written ({error}): set TMPDIR to a disk with room"
            ) from None


class LineTable:
    """The `ID REST` lines of a file, looked up by id.

    The `text` of each returned line is its REST. If `path` is None, the table is empty.
    """

    def __init__(self, path: str | os.PathLike[str] | None, encoding: str | None) -> None:
        self._path, self._table = Path(path or ""), DiskTable()
        for key, line in keyed_lines(path, encoding) if path else ():
            if not self._table.add(key, line[1:]):
                raise duplicate_error(key, line, Line(self._path, *self._table.get(key)))

    def __len__(self) -> int:
        return len(self._table)

    def get(self, key: str) -> Line | None:
        found = self._table.get(key)
        return found and Line(self._path, *found)

    def items(self) -> Iterator[tuple[str, Line]]:
        return ((key, Line(self._path, *found)) for key, found in self._table.items())


def _encode(text: str) -> bytes:
    return text.encode(errors="surrogatepass")  # file names need not be Unicode
