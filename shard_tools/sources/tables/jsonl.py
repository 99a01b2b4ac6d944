"""JSON manifests: an object on each line as NeMo writes them, an array of objects, or one object keyed by id."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.listing import Reading
from shard_tools.sources.splits import split_named
from shard_tools.sources.tables import label_studio
from shard_tools.sources.tables.cells import SAMPLE_ROWS, Row, Table
from shard_tools.sources.tables.fields import candidates, match_fields
from shard_tools.sources.tables.json_document import Document, Member
from shard_tools.text import Line, read_lines

SUFFIXES = (".jsonl", ".json", ".ndjson")

_DOCUMENT_WITHOUT_CLIPS = {"identifier", "audio_document_id", "text_document_id"}


def open_tables(path: Path, reading: Reading, finder: AudioFinder) -> list[Table]:
    def rows() -> Iterator[tuple[Line, Row]]:
        for line, item in _utterances(path, reading.encoding, finder):
            yield from ((line, row) for row in _rows_of(line, item))

    names = dict.fromkeys(name for _, row in islice(rows(), SAMPLE_ROWS) for name in row)
    return [Table(path, list(names), rows, has_header=not all(map(str.isdecimal, names)), is_typed=True)]


def read_objects(path: Path, encoding: str | None) -> Iterator[tuple[Line, dict[str, Any]]]:
    """Yield each JSON object with its line. The file holds one object after another, or an array of objects."""
    if _first_line_object(path, encoding) is not None:
        for line in read_lines(path, encoding):
            items = _parse(line)
            yield from (_checked(line, item) for item in (items if isinstance(items, list) else [items]))
    else:
        document = Document(path, encoding)
        yield from (_checked(document.line_at(item.start), item.value) for item in document.items())


def first_object(path: Path, encoding: str | None) -> dict[str, Any]:
    """Return the first of a manifest's objects, for telling layouts apart. Any other file gives {}."""
    try:
        opens_an_object = next(read_lines(path, encoding)).text.startswith("{")
    except (InputError, StopIteration):
        opens_an_object = False
    return (_first_line_object(path, encoding) or {}) if opens_an_object else leading_object(path, encoding)


def leading_object(path: Path, encoding: str | None) -> dict[str, Any]:
    """Return a file's first object, also if that is the whole file. An invalid file gives {}."""
    try:
        return next(read_objects(path, encoding))[1]
    except (InputError, StopIteration):
        return {}


def _utterances(path: Path, encoding: str | None, finder: AudioFinder) -> Iterator[tuple[Line, Row]]:
    """Yield the object of each utterance, also where one large object holds them all."""
    if _first_line_object(path, encoding) is not None and any(islice(read_lines(path, encoding), 1, 2)):
        yield from read_objects(path, encoding)
        return
    document = Document(path, encoding)
    items = document.items()
    top = list(islice(items, 2))
    if len(top) == 1 and isinstance(top[0].value, dict):
        yield from _contents(document, top[0], finder)
    else:
        for item in chain(top, items):
            is_array = isinstance(item.value, list)
            row = {str(number): cell for number, cell in enumerate(item.value, 1)} if is_array else item.value
            yield _checked(document.line_at(item.start), row)


def _contents(document: Document, whole: Member, finder: AudioFinder) -> Iterator[tuple[Line, Row]]:
    """Yield the utterances in an object, or the object itself if it describes one utterance or recording."""
    content, line = whole.value, document.line_at(whole.start)
    audio = content.get(next(iter(candidates("audio", content)), None))
    if isinstance(audio, str) or (isinstance(audio, dict) and "path" in audio) or label_studio.is_task(content):
        yield line, content
    elif isinstance(audio, list) and all(isinstance(item, str) for item in audio):  # a list for each column
        yield from ((line, row) for row in _transposed(line, content))
    elif isinstance(audio, dict) and all(isinstance(item, str) for item in audio.values()):  # as pandas writes a table
        indexed = {name: values for name, values in content.items() if isinstance(values, dict)}
        yield from ((line, {name: values.get(key) for name, values in indexed.items()}) for key in audio)
    elif _are_all(content.values(), dict) and not any(_is_collection(value) for value in content.values()):
        for member in document.members(whole.start):
            own_id = {} if "id" in match_fields(member.value) else {"id": member.key}
            yield document.line_at(member.start), own_id | member.value
    elif collections := [member for member in document.members(whole.start) if _is_collection(member.value)]:
        for collection in collections:
            items = ((document.line_at(item.start), item.value) for item in document.members(collection.start))
            rows = _contents(document, collection, finder) if isinstance(collection.value, dict) else items
            split = {"split": collection.key} if split_named(collection.key or "") else {}
            yield from ((line, split | row) for line, row in rows)
    elif _are_all(content.values(), str | None) and _are_files(list(islice(content, 20)), finder):
        for member in document.members(whole.start):
            yield document.line_at(member.start), {"file": member.key, "text": member.value}
    else:
        yield line, content


def _transposed(line: Line, content: Row) -> Iterator[Row]:
    """Yield the rows of an object that has a list for each column."""
    columns = {name: values for name, values in content.items() if isinstance(values, list)}
    if len(set(map(len, columns.values()))) > 1:
        raise line.error(f"the lists {', '.join(columns)} differ in length")
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _rows_of(line: Line, item: Row) -> Iterator[Row]:
    """Yield an object as a row, or a row for each of its `segments` if they have times or it has no text of its own."""
    if label_studio.is_task(item):
        yield from label_studio.rows_of(line, item)
        return
    if isinstance(clips := item.get("training_data"), dict) or item.keys() == _DOCUMENT_WITHOUT_CLIPS:
        yield from _transposed(line, clips or {})  # People's Speech
        return
    row = {}
    for name, value in item.items():
        row[name] = value["path"] if isinstance(value, dict) and isinstance(value.get("path"), str) else value
    segments, fields = row.get("segments"), match_fields(row)
    if not _are_segments(segments) or ("text" in fields and not _cut_whole_audio(row["segments"], fields)):
        yield row
        return
    shared = {fields[field]: row[fields[field]] for field in ("audio", "speaker") if field in fields}
    for segment in row["segments"]:
        yield shared | {name: value for name, value in segment.items() if name != "id" or isinstance(value, str)}


def _are_segments(value: Any) -> bool:
    return isinstance(value, list) and _are_all(value, dict) and bool(candidates("text", value[0]))


def _cut_whole_audio(segments: list[Row], fields: Collection[str]) -> bool:
    """Return whether segments have times, and their object has none from which those might count."""
    return {"start", "end"} <= segments[0].keys() and "start" not in fields


def _is_collection(value: Any) -> bool:
    """Return whether a value is an array or object of objects, of which the first names audio."""
    items = list(value.values()) if isinstance(value, dict) else value
    return isinstance(items, list) and _are_all(items, dict) and bool(candidates("audio", items[0]))


def _are_all(values: Collection[Any], kind: Any) -> bool:
    return bool(values) and all(isinstance(value, kind) for value in values)


def _are_files(names: list[str], finder: AudioFinder) -> bool:
    return any(map(finder.is_audio, names)) or finder.count_found(names, search_tree=True) > 0


def _first_line_object(path: Path, encoding: str | None) -> dict[str, Any] | None:
    """Return the object on a file's first line, or None if the file cannot be read line by line."""
    try:
        item = _parse(next(read_lines(path, encoding)))
    except (InputError, StopIteration):
        return None
    return item if isinstance(item, dict) else None


def _checked(line: Line, item: Any) -> tuple[Line, dict[str, Any]]:
    if not isinstance(item, dict):
        raise line.error("expected a JSON object for each utterance")
    return line, item


def _parse(line: Line) -> Any:
    try:
        return json.loads(line.text, strict=False)
    except (ValueError, RecursionError) as error:
        raise line.error(f"not valid JSON: {getattr(error, 'msg', error)}. Expected one object on each line") from None
