"""A file that holds the transcript of one utterance."""

from __future__ import annotations

from itertools import islice
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.sources import timed
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables.fields import match_fields
from shard_tools.sources.tables.jsonl import read_objects
from shard_tools.sources.timed.subtitles import DIARISED
from shard_tools.text import MAX_LINE_CHARACTERS, read_lines


def read_plain_text(path: Path, reading: Reading) -> str:
    """Return the text of a file that holds one transcript: all but its times, or in JSON, the field of text."""
    if timed.is_timed(path):
        return " ".join(cue.text for cue in timed.read_transcript(path, reading).cues if cue.text)
    if timed.suffix_of(path) == ".json":
        item = _only_object(path, reading.encoding)
        text = item.get(match_fields(item).get("text", ""))
        return text.strip() if isinstance(text, str) else ""
    texts, size = [], 0
    for line in read_lines(path, reading.encoding):
        texts.append(line.text)
        if (size := size + len(line.text)) > MAX_LINE_CHARACTERS:
            raise line.error(f"the transcript is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    return " ".join(texts)


def has_same_words(subtitles: Path, text: str, reading: Reading) -> bool:
    """Return whether a file cuts a text into several timed parts, as when Whisper writes all of its formats."""
    if timed.suffix_of(subtitles) not in (".srt", ".vtt", ".json", ".tsv") or not timed.is_timed(subtitles):
        return False
    try:
        parts = [cue.text or "" for cue in timed.read_transcript(subtitles, reading).cues]
    except InputError:
        return False
    return len(parts) > 1 and "".join(" ".join(parts).split()) == "".join(DIARISED.sub("", text).split())


def _only_object(path: Path, encoding: str | None) -> dict[str, Any]:
    """Return a file's one object. The text of the first among several would be only a part of the transcript."""
    try:
        items = [item for _, item in islice(read_objects(path, encoding), 2)]
    except InputError:
        return {}
    return items[0] if len(items) == 1 else {}
