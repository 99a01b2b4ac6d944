"""Read the members of a remote tar file with few requests."""

from __future__ import annotations

import tempfile
import threading
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from shard_tools.storage import LocalPath, Location

_MAX_GAP_BYTES = 256 << 10  # Skipping less than this saves less time than another request takes.
_MAX_RANGE_BYTES = 4 << 20


class MergedReads:
    """A file whose reader says which ranges it will want, in any order.

    Neighbouring ranges are merged. A merged range is fetched when any part of it is first read, and waits in a
    temporary file. A local file is read directly.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self._ranges: list[tuple[int, int]] = []
        self._fetched: dict[tuple[int, int], int] = {}  # where each range really ended
        self._locks: dict[object, threading.Lock] = {}
        self._spool: IO[bytes] | None = None

    def __str__(self) -> str:
        return str(self.location)

    @property
    def is_remote(self) -> bool:
        return not isinstance(self.location, LocalPath)

    def expect(self, wanted: Iterable[tuple[int, int]]) -> None:
        """Plan for these pairs of an offset and a size, in place of any earlier plan."""
        ranges: list[tuple[int, int]] = []
        for start, size in sorted(wanted) if self.is_remote else ():
            if ranges and start - ranges[-1][1] <= _MAX_GAP_BYTES and start + size - ranges[-1][0] <= _MAX_RANGE_BYTES:
                ranges[-1] = ranges[-1][0], max(ranges[-1][1], start + size)
            else:
                ranges.append((start, start + size))
        self._ranges = ranges

    def read(self, offset: int, size: int) -> bytes:
        ranges = self._ranges
        at = bisect_right(ranges, offset, key=lambda span: span[0]) - 1
        if at < 0 or offset + size > ranges[at][1] or ranges == [(offset, offset + size)]:
            return self.location.read(offset, size)
        start, end = span = ranges[at]
        with self._locks.setdefault(span, threading.Lock()):
            if span not in self._fetched:
                data = self.location.read(start, end - start)
                with self._spool_at(start) as spool:
                    self._fetched[span] = start + spool.write(data)
        if offset + size > self._fetched[span]:  # The file is cut short, or the disk is full.
            return self.location.read(offset, size)
        with self._spool_at(offset) as spool:
            return spool.read(size)

    @contextmanager
    def _spool_at(self, offset: int) -> Iterator[IO[bytes]]:
        """Give the temporary file to one thread at a time, positioned at `offset`."""
        with self._locks.setdefault("spool", threading.Lock()):
            self._spool = self._spool or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            self._spool.seek(offset)
            yield self._spool

    def __del__(self) -> None:
        if self._spool:
            self._spool.close()
