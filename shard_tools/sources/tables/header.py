"""Find the header among the first rows of a CSV file or a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.files import is_audio
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables.cells import is_number
from shard_tools.sources.tables.fields import FIELDS, candidates, match_fields

TITLE_ROWS = 20

Rows = Sequence[Sequence[str]]


class Start(NamedTuple):
    """Where a table starts: `row` is the position of its header, or without one, of its first row of data.

    Of several ways to split a file, the one with the highest `evidence` is right.
    """

    row: int
    is_header: bool
    evidence: tuple[int, int]


def find_starts(splits: Mapping[str, Rows], finder: AudioFinder, reading: Reading) -> dict[str, Start]:
    """Find the start of the table in each of several ways to split a file, leaving out those that show no audio.

    The folders below the file are searched for its audio only as a last resort, because that can take long.
    """
    chosen = [name for name in reading.columns.values() if isinstance(name, str) and name and not name.isdecimal()]
    for search_tree in False, True:
        starts = {key: _find_start(rows, finder, chosen, search_tree) for key, rows in splits.items()}
        if found := {key: start for key, start in starts.items() if start}:
            return found
    return {}


def _find_start(rows: Rows, finder: AudioFinder, chosen: Sequence[str], search_tree: bool) -> Start | None:
    """Find the start of a table below any title, or return None if nothing in the rows suggests audio.

    The header is the row that names the most fields or `chosen` columns. If none names any, it is the row just above
    the first audio file, unless that row looks like one whose file is missing.
    """
    rows = rows[:TITLE_ROWS]
    has_file = [_mentions_a_file(row) for row in rows]
    named = [0 if has_file[n] else _count_names(row, chosen) for n, row in enumerate(rows)]
    first = next((n for n, row in enumerate(rows) if any(map(_is_file_name, row))), None)
    has_extension = first is not None
    sure = [n for n, row in enumerate(rows) if named[n] and ("audio" in match_fields(row) or set(chosen) & set(row))]
    if sure:
        best = max(sure, key=named.__getitem__)
        if named[best] > 1 or not any(has_file[n] or finder.count_found(rows[n]) for n in range(best)):
            return Start(best, True, (2, named[best]))
    if first is None:
        first = next((n for n, row in enumerate(rows) if finder.count_found(row, search_tree)), None)
    if first is None:
        return None
    if (most := max(named[:first], default=0)) > 1:
        return Start(named.index(most), True, (2, most))
    widths = [len(row) for row in rows[first:] if any(row)]
    split_off = sum(any(_is_file_name(cell) and "," not in cell for cell in row) for row in rows if len(row) > 1)
    evidence = int(2 * sum(width > 1 for width in widths) >= len(widths)), split_off
    filled = [n for n in range(first) if sum(map(bool, rows[n])) > 1 or (named[n] and len(rows[n]) == widths[0])]
    if filled and (named[filled[-1]] or _could_be_header(rows[filled[-1]], rows[first], has_extension)):
        return Start(filled[-1], True, evidence)
    like_data = [n for n in filled if len(rows[n]) == widths[0] and not has_extension]
    return Start(min(like_data, default=first), False, evidence)


def column_names(header: Sequence[str]) -> list[str]:
    """Return the header's names, with its number for each column whose name is empty or repeated."""
    names: dict[str, None] = {}
    for number, name in enumerate(header, 1):
        name = " ".join(name.split())
        name = name if name and name not in names else str(number)
        while name in names:
            name += "'"
        names[name] = None
    return list(names)


def _is_file_name(cell: str) -> bool:
    """Return whether a cell is the name of an audio file, and not a whole row that ends in one."""
    return is_audio(cell.strip("\"'")) and not any(delimiter in cell for delimiter in "\t|;")


def _count_names(row: Sequence[str], chosen: Sequence[str]) -> int:
    return sum(bool(candidates(field, row)) for field in FIELDS) + sum(name in row for name in chosen)


def _mentions_a_file(row: Sequence[str]) -> bool:
    """Return whether a row has an audio file's name anywhere, so that it is no header however it is split."""
    return any(is_audio(extension) for cell in row for extension in re.findall(r"(?<=\w)\.\w+", cell))


def _could_be_header(row: Sequence[str], data: Sequence[str], data_has_extension: bool) -> bool:
    are_names = not any(is_number(cell) or len(cell.split()) > 3 for cell in row)
    if data_has_extension:
        return (are_names or list(row) == [str(number) for number in range(len(row))]) and len(row) <= len(data) + 5
    return are_names and len(row) == len(data) and not any(character.isdigit() for character in "".join(row))
