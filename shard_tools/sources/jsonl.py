"""Manifests with a JSON object for each utterance, as NeMo writes them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.sources.files import has_suffix
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import Record, add_records, match_fields
from shard_tools.text import Line, read_lines

SUFFIXES = (".jsonl", ".json", ".ndjson")


def recognise(path: Path) -> bool:
    return path.is_file() and has_suffix(path.name, SUFFIXES)


def lists_audio(path: Path, encoding: str | None) -> bool:
    """Return whether the file's first object has a field that names an audio file."""
    return "audio" in match_fields(first_object(path, encoding))


def read(path: Path, listing: Listing) -> None:
    add_records(listing, lambda: records(path, listing.reading.encoding), path.parent)


def records(path: Path, encoding: str | None) -> Iterator[Record]:
    for line, item in read_objects(path, encoding):
        fields = {field: item[name] for field, name in match_fields(item).items()}
        for field, value in fields.items():
            if isinstance(value, dict | list):
                raise line.error(f"the {field} must be text or a number, not {json.dumps(value)[:40]}")
        yield Record.parse(line, fields)


def read_objects(path: Path, encoding: str | None) -> Iterator[tuple[Line, dict[str, Any]]]:
    """Yield each JSON object with its line. The file holds one object per line, or a single JSON list of objects."""
    lines = read_lines(path, encoding)
    for line in lines:
        if line.text.startswith("["):
            items = _parse(line, "\n".join(other.text for other in chain([line], lines)))
        else:
            items = [_parse(line, line.text)]
        for item in items:
            if not isinstance(item, dict):
                raise line.error("expected a JSON object for each utterance")
            yield line, item


def first_object(path: Path, encoding: str | None) -> dict[str, Any]:
    """Return a file's first object, for telling layouts apart. An invalid file gives {}; `read` reports the error."""
    try:
        return next(read_objects(path, encoding))[1]
    except (InputError, StopIteration):
        return {}


def _parse(line: Line, text: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise line.error(f"not valid JSON: {getattr(error, 'msg', error)}. Expected one object on each line") from None
