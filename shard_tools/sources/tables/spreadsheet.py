"""Spreadsheets from Excel and LibreOffice. Each visible sheet that names audio files is a table."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables import spreadsheet_cells
from shard_tools.sources.tables.cells import Row, Table, cell_text
from shard_tools.sources.tables.header import TITLE_ROWS, column_names, find_starts
from shard_tools.text import Line

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
MAX_UNZIPPED_BYTES = 500_000_000

_ODS_TAG = re.compile(rb"<table:table-(row|cell)\b[^<>]*>")
_ODS_REPEATS = re.compile(rb'-repeated="(\d{1,18})"')


def open_tables(path: Path, reading: Reading, finder: AudioFinder) -> list[Table]:
    """Return a table for each sheet that is not empty. That of a sheet without audio has no rows."""
    sheets = [(name, [row[1:] for row in rows]) for name, rows in groupby(_read_rows(path), lambda row: row[0])]
    return [_table(path, f"sheet {name!r}" if len(sheets) > 1 else "", rows, finder, reading) for name, rows in sheets]


def _table(path: Path, sheet: str, rows: list[Any], finder: AudioFinder, reading: Reading) -> Table:
    top = [list(map(cell_text, cells)) for _, cells in rows[:TITLE_ROWS]]
    if (start := find_starts({sheet: top}, finder, reading).get(sheet)) is None:
        return Table(path, [], lambda: iter(()), part=sheet)
    data = rows[start.row + start.is_header :]
    all_names = column_names(top[start.row] if start.is_header else [""] * len(top[start.row]))
    filled = {name for _, cells in rows[start.row :] for name, cell in zip(all_names, cells, strict=True) if cell != ""}

    def read() -> Iterator[tuple[Line, Row]]:
        for number, cells in data:
            row = {name: cell for name, cell in zip(all_names, cells, strict=True) if name in filled}
            yield Line(path, number, ""), row

    return Table(path, [name for name in all_names if name in filled], read, start.is_header, part=sheet)


def _read_rows(path: Path) -> list[Any]:
    """Return the sheet's name, the number and the cells of each row that is not empty."""
    if zipfile.is_zipfile(path):
        _check_size(path)
    command = [sys.executable, "-P", spreadsheet_cells.__file__, str(path)]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if result.returncode < 0:
        raise InputError(
            f"{path} is past the limit of {spreadsheet_cells.MAX_MEMORY_GIB} GiB of memory: save it as CSV"
        )
    if result.returncode:
        cause = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{path} cannot be read as a spreadsheet: {cause}")
    return list(map(json.loads, result.stdout.splitlines()))


def _check_size(path: Path) -> None:
    """Refuse a spreadsheet that is too large once it is unzipped, or once the repeats of an ods file are expanded."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist() if member.filename.endswith(".xml"))
            if size > MAX_UNZIPPED_BYTES:
                raise InputError(f"{path} is past the limit of {MAX_UNZIPPED_BYTES:,} unzipped bytes: save it as CSV")
            content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read as a spreadsheet: {error}") from None
    cells, row_repeats = 0, 1
    for tag in _ODS_TAG.finditer(content):
        repeats = int(match[1]) if (match := _ODS_REPEATS.search(tag[0])) else 1
        if tag[1] == b"row":
            row_repeats = repeats
        elif b"value-type" in tag[0] and (cells := cells + row_repeats * repeats) > spreadsheet_cells.MAX_CELLS:
            raise InputError(f"{path} is past the limit of {spreadsheet_cells.MAX_CELLS:,} cells: save it as CSV")
