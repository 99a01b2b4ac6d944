"""The values of a table, whatever its file format, and what kind of thing each value is."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from shard_tools.errors import InputError
from shard_tools.text import Line

SAMPLE_ROWS = 200

# How pandas, R, spreadsheets and databases write a missing value.
_MISSING = {"NaN", "nan", "NA", "N/A", "n/a", "#N/A", "<NA>", "\\N"}
_MISSING_NUMBER = _MISSING | {"null", "NULL", "None", "-"}
_GUARDED_FORMULA = re.compile(r"'+[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+:){0,2}(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_UNSPACED_SCRIPT = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")

Row = dict[str, Any]


class ColumnError(InputError):
    """The user has to say which column holds a field, or has named a column that the table lacks."""


class Embedded(NamedTuple):
    """An audio file inside a table. `name` may be empty."""

    name: str
    data: bytes


class Table(NamedTuple):
    """A table, of which `rows` yields each row with its line, as often as it is called.

    A row maps the names of columns to values. Without a header, the names are the numbers from "1". `repairs` maps each
    kind of fault that `rows` has mended to the first line that had it. `part` tells the tables of one file apart.
    """

    path: Path
    names: list[str]
    rows: Callable[[], Iterator[tuple[Line, Row]]]
    has_header: bool = True
    repairs: dict[str, Line] = {}  # noqa: RUF012
    part: str = ""
    is_typed: bool = False  # whether the format tells text from nulls and formulas, as JSON and parquet do
    usual_text: str | None = None  # where tables of this shape have their text, if the content does not tell

    @property
    def place(self) -> str:
        return f"{self.path}, {self.part}" if self.part else str(self.path)


def cell_text(value: Any) -> str:
    """Return a value as text. A whole number has no decimals, since spreadsheets and pandas turn 7 into 7.0."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, Embedded):
        return value.name
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def is_missing(text: str, among_numbers: bool = False) -> bool:
    """Return whether the text marks a missing value. `null` and `None` are words too, so they count only in numbers."""
    return text in (_MISSING_NUMBER if among_numbers else _MISSING)


def unguarded(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from taking text for a formula or for a missing value."""
    return text[1:] if _GUARDED_FORMULA.match(text) or (text[:1] == "'" and is_missing(text.lstrip("'"))) else text


def column_values(rows: list[Row], name: str) -> list[str]:
    """Return a column's values as text, without those that are missing, and without lists and objects."""
    texts = (cell_text(row.get(name)) for row in rows if not isinstance(row.get(name), dict | list))
    return [text for text in texts if text and not is_missing(text)]


def is_number(text: str) -> bool:
    """Return whether the text is a number, or a time such as 0:01:02,5."""
    return bool(_NUMBER.fullmatch(text))


def is_text_file(text: str) -> bool:
    """Return whether a cell is the path of a transcript, and not a sentence that ends in a file's name."""
    return text.lower().endswith((".txt", ".lab")) and (len(text.split()) < 3 or "/" in text)


def channel_text(value: Any) -> str:
    """Return a channel's label, without the `.0` that pandas adds to a column that has gaps."""
    return re.sub(r"[.,]0+$", "", cell_text(value))


def count_words(text: str) -> float:
    """Count the words of a text. In scripts without spaces, such as Chinese and Thai, two characters count as one."""
    return max(len(text.split()), len(_UNSPACED_SCRIPT.findall(text)) / 2)
