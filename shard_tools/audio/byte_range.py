"""A stretch of an open file that can be read as a file of its own."""

from __future__ import annotations

import os
import re
from typing import IO

_SEARCH_BYTES, _LONGEST_MATCH = 1 << 20, 256


class ByteRange:
    """The bytes of `file` from `start` up to `end`. It has no name, so a decoder can go only by its content."""

    def __init__(self, file: IO[bytes], start: int = 0, end: int | None = None) -> None:
        self._file, self._start, self._position = file, start, 0
        self.size = (file.seek(0, os.SEEK_END) if end is None else end) - start

    def cut(self, start: int, end: int | None = None) -> ByteRange:
        """Return the range from `start` up to `end`, which count from the start of this range and are clipped to it."""
        end = self.size if end is None else min(end, self.size)
        return ByteRange(self._file, self._start + min(start, end), self._start + end)

    def at(self, offset: int, size: int) -> bytes:
        """Return `size` bytes from `offset`, or as many as there are."""
        if not 0 <= offset < self.size:
            return b""
        self._file.seek(self._start + offset)
        return self._file.read(min(size, self.size - offset))

    def find(self, pattern: bytes, start: int) -> int:
        """Return where a regular expression first matches from `start` on, or the size if it never does."""
        for offset in range(start, self.size, _SEARCH_BYTES):
            if match := re.search(pattern, self.at(offset, _SEARCH_BYTES + _LONGEST_MATCH), re.DOTALL):
                return offset + match.start()
        return self.size

    def read(self, size: int) -> bytes:
        data = self.at(self._position, size)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def tell(self) -> int:
        return self._position
