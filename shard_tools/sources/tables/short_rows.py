"""Find the cell that a row of a CSV file lacks, so that the cells after it do not slip into the wrong columns."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median_high

from shard_tools.sources.files import is_audio
from shard_tools.sources.tables.cells import count_words, is_missing, is_number


class ShortRows:
    """Compares a short row with the whole rows of a table, whose text is in the column `text_position`."""

    def __init__(self, rows: Sequence[Sequence[str]], width: int, text_position: int | None) -> None:
        usual = median_high(map(len, rows)) if rows else width
        whole = [row for row in rows if len(row) == width or len(row) == usual > (text_position or 0)]
        self._width, self._text_position = width, text_position
        self._values = [{row[position] for row in whole if position < len(row)} - {""} for position in range(width)]
        self._has_whole_rows = bool(whole)
        self._kinds = [set(map(_kind, values)) for values in self._values]

    def completed(self, row: list[str]) -> list[str] | None:
        """Return the row with empty cells where it lacks some, or None if it is unclear where that is.

        Many programs leave out the last cells of a row, so that reading holds unless a cell speaks against it.
        """
        gap = [""] * (self._width - len(row))
        if all(self._suits(cell, position) for position, cell in enumerate(row)):
            return None if self._may_end_in_text(row) else row + gap
        first = 0 if self._has_whole_rows else len(row) - 1  # with nothing to compare, only the text can be told
        readings = {(*row[:position], *gap, *row[position:]) for position in range(first, len(row))}
        fitting = [cells for cells in readings if all(map(self._suits, cells, range(self._width)))]
        return list(fitting[0]) if len(fitting) == 1 else None

    def is_shifted(self, row: Sequence[str]) -> bool:
        """Return whether the first cells of a row have one that does not belong in its column."""
        return self._has_whole_rows and not all(map(self._suits, row, range(self._width)))

    def _suits(self, cell: str, position: int) -> bool:
        if not cell or is_missing(cell) or cell in self._values[position]:
            return True
        kind, kinds = _kind(cell), self._kinds[position]
        if position == self._text_position:
            is_known_label = kind == "label" and any(cell in values for values in self._values)
            is_measure = kind == "number" and kind not in kinds and any(kind in other for other in self._kinds)
            return kind != "audio" and not is_known_label and not is_measure
        return kind in kinds if kinds else kind != "sentence"

    def _may_end_in_text(self, row: list[str]) -> bool:
        """Return whether a row without text ends in a new value that could as well be its text."""
        if (
            self._text_position is None
            or self._text_position < len(row)
            or row[-1] in {"", *self._values[len(row) - 1]}
        ):
            return False
        return _kind(row[-1]) in self._kinds[self._text_position]


def _kind(cell: str) -> str:
    if is_audio(cell):
        return "audio"
    if is_number(cell):
        return "number"
    is_name = cell.istitle() and len(cell.split()) <= 3 and cell[-1].isalnum()
    return "label" if is_name or (count_words(cell) < 2 and cell[-1] not in ".?!。？！") else "sentence"
