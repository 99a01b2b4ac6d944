"""Walk through a JSON file one value at a time, keeping the line of each value and any repeated key."""

from __future__ import annotations

import json
import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from shard_tools.text import Line, read_document

MAX_DOCUMENT_CHARACTERS = 250_000_000

_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder(strict=False)


class Member(NamedTuple):
    """A value, with its key if it is in an object, and its position in the text."""

    key: str | None
    value: Any
    start: int
    end: int


class Document:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.text = path, read_document(path, encoding, MAX_DOCUMENT_CHARACTERS)
        self._counted = 0, 1  # a position and its line, so that lines are counted only once

    def line_at(self, position: int) -> Line:
        start, number = self._counted if self._counted[0] <= position else (0, 1)
        self._counted = position, number + self.text.count("\n", start, position)
        return Line(self.path, self._counted[1], "")

    def items(self) -> Iterator[Member]:
        """Yield the values at the top of the file. An array is replaced by its items."""
        position = self._skip_space(0)
        while position < len(self.text):
            if self.text[position] == "[":
                end = yield from self.members(position)
            else:
                value, end = self._decode(position)
                yield Member(None, value, position, end)
            position = self._skip_space(end)

    def members(self, start: int) -> Generator[Member, None, int]:
        """Yield the members of the array or object that opens at `start`, and return the position after it."""
        closing = "]" if self.text[start] == "[" else "}"
        position = self._skip_space(start + 1)
        while not self.text.startswith(closing, position):
            key = None
            if closing == "}":
                key, end = self._decode(position)
                position = self._after(":", end)
            value, end = self._decode(position)
            yield Member(key, value, position, end)
            position = self._skip_space(end)
            if not self.text.startswith(closing, position):
                position = self._after(",", position)
        return position + 1

    def _decode(self, position: int) -> tuple[Any, int]:
        try:
            return _DECODER.raw_decode(self.text, position)
        except (ValueError, RecursionError) as error:
            line = self.line_at(getattr(error, "pos", position))
            raise line.error(f"not valid JSON: {getattr(error, 'msg', error)}") from None

    def _after(self, mark: str, position: int) -> int:
        position = self._skip_space(position)
        if not self.text.startswith(mark, position):
            raise self.line_at(position).error(f"not valid JSON: expected {mark!r}")
        return self._skip_space(position + 1)

    def _skip_space(self, position: int) -> int:
        match = _SPACE.match(self.text, position)
        return match.end() if match else position
