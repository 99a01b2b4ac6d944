"""Praat's TextGrid files, in the long or the short text format.

Both formats are the same sequence of strings and numbers. The long one only adds words between them. praatio's
reader refuses times such as 6.25e-05, which Praat writes, and takes a short file that is cut off for a whole one.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.listing import Reading
from shard_tools.sources.timed.cue import MAX_TRANSCRIPT_CHARACTERS, Cue, Transcript
from shard_tools.sources.timed.tiers import Tier, speech_of
from shard_tools.text import Line, read_document

_TOKEN = re.compile(
    r'"((?:[^"]++|"")*+)"|\[[\d ]*\]|![^\n]*|(?<![^\s=])(-?(?:\d++[.,]?\d*+|\.\d++)(?:[eE][-+]?\d+)?)(?!\S)'
)


def read(path: Path, reading: Reading) -> Transcript:
    with path.open("rb") as file:
        if file.read(12) == b"ooBinaryFile":
            raise InputError(f"{path} is a binary TextGrid: in Praat, save it as a text file")
    values = _Values(path, read_document(path, reading.encoding, MAX_TRANSCRIPT_CHARACTERS))
    if not values.string().startswith("ooTextFile") or values.string() != "TextGrid":
        raise InputError(f"{path} is not a TextGrid in Praat's long or short text format")
    values.number(), values.number()
    tiers = [_read_tier(values) for _ in range(values.count())]
    if not values.at_end():
        raise values.line.error("there are more intervals or tiers than the file's counts say")
    return speech_of(tiers, reading.columns.get("text"), path)


def _read_tier(values: _Values) -> Tier:
    """Read a tier. Points have no length, so a tier of points has no cues."""
    kind, name = values.string(), values.string()
    values.number(), values.number()
    cues = []
    for _ in range(values.count()):
        start, line = values.number(), values.line
        end = values.number() if kind == "IntervalTier" else None
        if (text := " ".join(values.string().split())) and end is not None:
            cues.append(Cue(line, start, end, text))
    return Tier(name, cues)


class _Values:
    """The strings and numbers of a file, in order. `line` is where the last one stood."""

    def __init__(self, path: Path, text: str) -> None:
        self.line, self._text, self._position = Line(path, 1, ""), text, 0
        self._matches: Iterator[re.Match[str]] = (match for match in _TOKEN.finditer(text) if match.lastindex)

    def string(self) -> str:
        return self._take(1, "text in quotation marks").replace('""', '"')

    def number(self) -> float:
        return float(self._take(2, "a number").replace(",", "."))

    def count(self) -> int:
        return int(min(self.number(), len(self._text)))

    def at_end(self) -> bool:
        return self._next() is None

    def _take(self, group: int, expected: str) -> str:
        if (match := self._next()) is None:
            raise self.line.error(f"the file ends here, where a TextGrid has {expected}: it is cut short")
        if match[group] is None:
            raise self.line.error(f"a TextGrid has {expected} here, not {match[0][:40]}")
        return match[group]

    def _next(self) -> re.Match[str] | None:
        if match := next(self._matches, None):
            number = self.line.number + self._text.count("\n", self._position, match.start())
            self.line, self._position = self.line._replace(number=number), match.start()
        return match
