"""NIST's STM files: lines of `RECORDING CHANNEL SPEAKER START END [<LABELS>] TEXT`.

A line without text says that nothing is spoken. Alternatives and optional words stay in the text, for scoring.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from shard_tools.audio.channels import parse_channel
from shard_tools.sources.listing import Reading
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.timed.cue import Cue, Transcript
from shard_tools.text import Line, read_lines

_LABELS = re.compile(r"<([^\s<>]*)>\s*")
_DECLARED_LABEL = re.compile(r';;\s*LABEL\s+"([^"]*)"', re.IGNORECASE)
_IGNORED_TEXT, _IGNORED_SPEAKER = "ignore_time_segment_in_scoring", "excluded_region"
_PRONUNCIATION_NUMBER = re.compile(r"(?<=[^\W\d])\(\d\)(?!\S)")


def read(path: Path, reading: Reading) -> Transcript:
    return Transcript(_cues(path, reading.encoding), keeps_empty_cues=True)


def _cues(path: Path, encoding: str | None) -> Iterator[Cue]:
    first_channel, labels, all_have_labels = 1, {"", "o", "na"}, True
    for line in read_lines(path, encoding):
        if declared := _DECLARED_LABEL.match(line.text):
            labels.add(declared[1].lower())
        elif not line.text.startswith(";"):
            _, channel, _, _, _, text = _fields(line)
            first_channel = 0 if channel == "0" else first_channel
            all_have_labels = all_have_labels and bool(_LABELS.match(text))
    for line in read_lines(path, encoding):
        if line.text.startswith(";"):
            continue
        recording, channel, speaker, start, end, text = _fields(line)
        if (match := _LABELS.match(text)) and (all_have_labels or "," in match[1] or match[1].lower() in labels):
            text = text[match.end() :]
        if text.lower() != _IGNORED_TEXT and speaker.lower() != _IGNORED_SPEAKER:
            times, text = (parse_seconds(line, start), parse_seconds(line, end)), _without_labels(text, recording)
            if text or times[0] < times[1]:
                yield Cue(line, *times, text, speaker, parse_channel(channel, first_channel), recording)


def _without_labels(text: str, recording: str) -> str:
    """Remove TED-LIUM's numbers of pronunciations, as in `the(2)`, and the id in brackets that ends its lines."""
    words, _, last = text.rpartition(" ")
    return _PRONUNCIATION_NUMBER.sub("", words if last.startswith(f"({recording}-") else text)


def _fields(line: Line) -> list[str]:
    fields = line.text.split(maxsplit=5)
    if len(fields) < 5:
        raise line.error("expected a recording, a channel, a speaker, start and end in seconds, and then the text")
    return [*fields, ""][:6]
