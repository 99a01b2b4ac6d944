"""Labels that Audacity exports: lines of `START END TEXT`, separated by tabs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from shard_tools.sources.listing import Reading
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.timed.cue import Cue, Transcript
from shard_tools.text import read_lines

_TIME = r"\d+(?:[.,]\d+)?"
_LABEL = re.compile(rf"({_TIME})\s+({_TIME})(?:\s+(.*))?")
_FIRST_LABEL = re.compile(rf"({_TIME}\t{_TIME}|\d+[.,]\d{{3,}}\s+\d+[.,]\d{{3,}})(\s|$)")


def recognise(path: Path) -> bool:
    """Return whether a text file starts with two times. Those are ASCII, so Latin-1 reads them in any code page."""
    first = next(read_lines(path, "latin-1"), None)
    return first is not None and bool(_FIRST_LABEL.match(first.text))


def read(path: Path, reading: Reading) -> Transcript:
    return Transcript(_cues(path, reading.encoding))


def _cues(path: Path, encoding: str | None) -> Iterator[Cue]:
    for line in read_lines(path, encoding):
        if match := _LABEL.fullmatch(line.text):
            yield Cue(line, parse_seconds(line, match[1]), parse_seconds(line, match[2]), match[3] or "")
        elif not line.text.startswith("\\"):  # such a line holds the frequencies of the label above it
            raise line.error("expected a label: its start and end in seconds, and then its text")
