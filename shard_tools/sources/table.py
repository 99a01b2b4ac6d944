"""CSV and TSV files with a row for each utterance, such as those of Common Voice."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from shard_tools.errors import InputError
from shard_tools.sources.files import find_file, has_suffix
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import Record, add_records, match_fields
from shard_tools.text import Line, read_lines

SUFFIXES = (".csv", ".tsv")

_DELIMITERS = "\t;,|"
_TITLE_LINES = 20


class _Layout(NamedTuple):
    """The format of a table. `columns` maps each field to its column, and the rows start after line `header`."""

    header: int
    delimiter: str
    width: int
    columns: dict[str, int]
    quoted: bool = True


def recognise(path: Path) -> bool:
    return path.is_file() and has_suffix(path.name, [*SUFFIXES, ".txt"])


def lists_audio(path: Path, encoding: str | None) -> bool:
    """Return whether the table has a column of audio files."""
    return _find_layout(path, encoding) is not None


def read(path: Path, listing: Listing) -> None:
    add_records(listing, lambda: records(path, listing.reading.encoding), path.parent)


def records(path: Path, encoding: str | None) -> Iterator[Record]:
    layout = _find_layout(path, encoding)
    if layout is None:
        raise InputError(f"{path} has no column of audio files: expected a header such as `path,text,speaker`")
    if layout.delimiter == "\t" and layout.quoted:
        try:
            for _ in _rows(path, encoding, layout):
                pass
        except InputError:  # in many TSV files, a quotation mark is just text
            layout = layout._replace(quoted=False)
    for line, cells in _rows(path, encoding, layout):
        if any(cell.strip() for cell in cells[layout.width :]):
            raise line.error(f"{len(cells)} fields, but the header has {layout.width}: put quotes around the text")
        if any(cell.strip() for cell in cells):
            yield Record.parse(line, {field: cells[at] for field, at in layout.columns.items() if at < len(cells)})


def _find_layout(path: Path, encoding: str | None) -> _Layout | None:
    """Detect a table's format, or return None if the table has no column of audio files.

    The header is the line that names the most fields. Without a header, each row is an audio file and its text.
    """
    lines = list(islice(read_lines(path, encoding, keep_indent=True), _TITLE_LINES))
    layouts = []
    for line in lines:
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            columns = {field: cells.index(name) for field, name in match_fields(cells).items()}
            if "audio" in columns:
                is_common_voice = {"client_id", "sentence"} <= set(cells) and delimiter == "\t" and '"' not in line.text
                layouts.append(_Layout(line.number, delimiter, len(cells), columns, not is_common_voice))
    if layouts:
        return max(layouts, key=lambda layout: len(layout.columns))
    for delimiter in _DELIMITERS if lines else ():
        cells = _split(lines[0], delimiter)
        max_cells = 3 if delimiter == "|" else 2
        if 1 < len(cells) <= max_cells and os.path.isfile(find_file(cells[0].strip(), path.parent)):
            return _Layout(0, delimiter, len(cells), {"audio": 0, "text": len(cells) - 1}, delimiter != "|")
    return None


def _split(line: Line, delimiter: str) -> list[str]:
    return next(csv.reader([line.text[:10_000]], delimiter=delimiter, skipinitialspace=True))


def _rows(path: Path, encoding: str | None, layout: _Layout) -> Iterator[tuple[Line, list[str]]]:
    """Yield the first line and the cells of each row. Quoted text can make a row span several lines."""
    taken: list[Line] = []

    def texts() -> Iterator[str]:
        for line in read_lines(path, encoding, keep_indent=True):
            if line.number > layout.header:
                taken.append(line)
                yield line.text + "\n"

    quoting: Any = csv.QUOTE_MINIMAL if layout.quoted else csv.QUOTE_NONE
    reader = csv.reader(texts(), delimiter=layout.delimiter, quoting=quoting, strict=True, skipinitialspace=True)
    try:
        for cells in reader:
            yield taken[0], cells
            taken.clear()
    except csv.Error as error:
        raise taken[0].error(f"not valid CSV ({error}). Check its quotation marks") from None
