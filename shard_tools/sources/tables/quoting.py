"""Split the lines of a CSV or TSV file into cells, telling quoted cells from quotation marks that are just text.

Python's `csv` module cannot: after a stray quotation mark it swallows rows, or fails for the whole file.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from shard_tools.text import MAX_LINE_CHARACTERS, Line

_MAX_LINES_IN_A_CELL = 1000


class Splitter:
    """Splits at one delimiter. The cells keep their quotes and spaces, so that they can be joined again."""

    def __init__(self, delimiter: str, quoted: bool = True) -> None:
        self.delimiter, self.quoted = delimiter, quoted
        end = rf" *(?={re.escape(delimiter)}|\Z)"
        doubled, escaped = rf' *"(?:[^"]++|"")*+"{end}', rf' *"(?:[^"\\]++|\\.)*+"{end}'
        self._quoted_cell = re.compile(f"{doubled}|{escaped}", re.DOTALL)
        cell = rf'(?>{doubled}|(?! *")[^{re.escape(delimiter)}]*+)'
        self._standard_row = re.compile(rf"{cell}(?:{re.escape(delimiter)}{cell})*+")

    def split(self, text: str) -> list[str]:
        if not self.quoted or '"' not in text:
            return text.split(self.delimiter)
        cells, position = [], 0
        while position <= len(text):
            match = self._quoted_cell.match(text, position)
            end = match.end() if match else text.find(self.delimiter, position)
            cells.append(text[position : end if end >= 0 else None])
            position += len(cells[-1]) + 1
        return cells

    def value(self, cell: str) -> str:
        """Return a cell's text, without the quotes around it."""
        if not self.quoted or '"' not in cell or not self._quoted_cell.fullmatch(cell):
            return cell.strip()
        inner = cell.strip()[1:-1]
        escape = '\\"' if '"' in inner.replace('""', "") else '""'
        return inner.replace(escape, '"').strip()

    def values(self, text: str) -> list[str]:
        return list(map(self.value, self.split(text)))

    def has_stray_quote(self, text: str) -> bool:
        """Return whether a cell opens with a quotation mark, and is not a quoted cell."""
        if not self.quoted or '"' not in text:
            return False
        return any(cell.lstrip().startswith('"') and not self._quoted_cell.fullmatch(cell) for cell in self.split(text))

    def join_rows(self, lines: Iterable[Line], is_row: Callable[[list[str]], bool]) -> Iterator[Line]:
        """Join the lines that a quoted cell runs over. Two lines that are each a row, by `is_row`, are never joined."""
        source, ahead = iter(lines), deque[Line]()

        def following() -> Iterator[Line]:
            yield from list(ahead)
            for line in source:
                ahead.append(line)
                yield line

        while line := (ahead.popleft() if ahead else next(source, None)):
            if self.quoted and '"' in line.text and not self._standard_row.fullmatch(line.text):
                text, count = self._completed(line.text, following(), is_row)
                line = line._replace(text=text)
                for _ in range(count):
                    ahead.popleft()
            yield line

    def _completed(self, first: str, following: Iterator[Line], is_row: Callable[[list[str]], bool]) -> tuple[str, int]:
        """Return the text of the row that starts with `first`, and how many of the following lines it takes."""
        text, has_row = first, is_row(first.split(self.delimiter))
        for count, line in enumerate(islice(following, _MAX_LINES_IN_A_CELL), 1):
            text += "\n" + line.text
            line_is_row = is_row(line.text.split(self.delimiter))
            if (has_row and line_is_row) or len(text) > MAX_LINE_CHARACTERS:
                break
            has_row |= line_is_row
            if '"' in line.text and self._standard_row.fullmatch(text):
                return text, count
        return first, 0
