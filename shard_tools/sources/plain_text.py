"""A file that holds the transcript of one utterance."""

from __future__ import annotations

from pathlib import Path

from shard_tools.sources import timed
from shard_tools.sources.fields import match_fields
from shard_tools.sources.jsonl import leading_object
from shard_tools.sources.listing import Reading
from shard_tools.text import MAX_LINE_CHARACTERS, read_lines


def read_plain_text(path: Path, reading: Reading) -> str:
    """Return the text of a file that holds one transcript: all but its times, or in JSON, the field of text."""
    if timed.is_timed(path):
        return " ".join(cue.text for cue in timed.read_transcript(path, reading).cues if cue.text)
    if timed.suffix_of(path) == ".json":
        item = leading_object(path, reading.encoding)
        text = item.get(match_fields(item).get("text", ""))
        return text.strip() if isinstance(text, str) else ""
    texts, size = [], 0
    for line in read_lines(path, reading.encoding):
        texts.append(line.text)
        if (size := size + len(line.text)) > MAX_LINE_CHARACTERS:
            raise line.error(f"the transcript is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    return " ".join(texts)
