"""CSV and TSV files, also with semicolons or bars, with or without a header."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import dropwhile, islice
from pathlib import Path

from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.files import is_audio
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables.cells import SAMPLE_ROWS, Row, Table, is_number
from shard_tools.sources.tables.fields import candidates, match_fields
from shard_tools.sources.tables.header import TITLE_ROWS, column_names, find_starts
from shard_tools.sources.tables.quoting import Splitter
from shard_tools.sources.tables.short_rows import ShortRows
from shard_tools.text import Line, keyed_lines, read_lines

SUFFIXES = (".csv", ".tsv", ".psv", ".tab", ".txt")

_DELIMITERS = "\t|;,"  # of two that fit equally well, the one that is rarer in text wins
_PROBED_CHARACTERS = 10_000
# FLEURS's tables have no header, and their numbers would pass for speakers.
_FLEURS = ["sentence_number", "file_name", "raw_transcription", "transcription", "letters", "num_samples", "gender"]


def open_tables(path: Path, reading: Reading, finder: AudioFinder) -> list[Table]:
    """Return the file's table, or no table if nothing in its first lines suggests audio."""
    lines = list(islice(read_lines(path, reading.encoding, keep_indent=True), TITLE_ROWS))
    probes = [line.text[:_PROBED_CHARACTERS] for line in lines]
    delimiters = [delimiter for delimiter in _DELIMITERS if any(delimiter in text for text in probes)] or ["\t"]
    starts = find_starts({one: list(map(Splitter(one).values, probes)) for one in delimiters}, finder, reading)
    if not starts:
        has_names = any(finder.is_audio(line.text.split()[0]) for line in lines[:1])
        return [Table(path, ["1", "2"], lambda: _names_and_texts(path, reading), has_header=False)] if has_names else []
    delimiter = max(starts, key=lambda other: starts[other].evidence)
    start = starts[delimiter]
    has_extensions = any(is_audio(cell.strip(' "')) for line in lines for cell in line.text.split(delimiter))
    names_audio = is_audio if has_extensions else finder.is_audio
    return [_File(lines[start.row], start.is_header, delimiter, reading, names_audio).table()]


def _names_and_texts(path: Path, reading: Reading) -> Iterator[tuple[Line, Row]]:
    """Yield the rows of a file without delimiters, where the text follows the audio's name after a space."""
    return ((line, {"1": name, "2": line.text}) for name, line in keyed_lines(path, reading.encoding))


class _File:
    """The rows of a file from the line `first` on."""

    def __init__(
        self, first: Line, has_header: bool, delimiter: str, reading: Reading, names_audio: Callable[[str], bool]
    ) -> None:
        self._first, self._has_header, self._encoding = first, has_header, reading.encoding
        self._names_audio = names_audio
        self._repairs: dict[str, Line] = {}
        self._splitter = Splitter(delimiter)
        self._names = column_names(self._splitter.values(first.text)) if has_header else []
        if self._quotes_are_text():
            self._splitter = Splitter(delimiter, quoted=False)
        sample = [self._splitter.split(line.text) for line in islice(self._lines(), SAMPLE_ROWS)]
        if not has_header:
            self._names = [str(number + 1) for number in range(self._usual_width(sample))]
        self._text_position = self._find_text(sample, str(reading.columns.get("text", "")))
        values = [list(map(self._splitter.value, self._rejoin_punctuation(cells))) for cells in sample]
        self._short_rows = ShortRows(values, len(self._names), self._text_position)
        self._is_fleurs = not has_header and all(len(row) == len(_FLEURS) and row[4].endswith(" |") for row in values)
        if self._is_fleurs:
            self._names = _FLEURS

    def table(self) -> Table:
        is_like_ljspeech = self._splitter.delimiter == "|" and self._names == ["1", "2", "3"]
        table = Table(self._first.path, self._names, self._rows, self._has_header or self._is_fleurs, self._repairs)
        return table._replace(usual_text="3") if is_like_ljspeech else table

    def _rows(self) -> Iterator[tuple[Line, Row]]:
        for line in self._lines(spaces=" \r\n"):  # a last tab stands before an empty cell
            if self._splitter.has_stray_quote(line.text):
                self._repairs.setdefault("Stray quotation marks are kept as text", line)
            values = list(map(self._splitter.value, self._fit(line, self._splitter.split(line.text))))
            if any(values) and not (self._has_header and line.text.rstrip() == self._first.text):
                yield line, dict(zip(self._names, self._complete(line, values), strict=False))

    def _complete(self, line: Line, values: list[str]) -> list[str]:
        """Return a row with its cells in the right columns, if it has fewer than the table has."""
        if len(values) >= len(self._names) or len(values) == 1:
            return values
        if (completed := self._short_rows.completed(values)) is None:
            raise line.error(
                f"{len(values)} fields, but the table has {len(self._names)}, and it is unclear which is missing: "
                f"add a {self._splitter.delimiter!r} for each empty field"
            )
        if completed[: len(values)] == values:
            return values
        self._repairs.setdefault("A row lacks a cell, which is taken to be empty", line)
        return completed

    def _lines(self, spaces: str | None = None) -> Iterator[Line]:
        lines = read_lines(self._first.path, self._encoding, keep_indent=True, spaces=spaces)
        rest = dropwhile(lambda line: line.number < self._first.number + self._has_header, lines)
        return self._splitter.join_rows(rest, self._is_row)

    def _is_row(self, cells: list[str]) -> bool:
        """Return whether the cells of a line name audio, so that the line could be a row of its own."""
        return len(cells) > 1 and any(self._names_audio(cell.strip(' "')) for cell in cells[:50])

    def _quotes_are_text(self) -> bool:
        """Return whether the file never quotes its cells, as holds for Common Voice, LJSpeech and many TSV files."""
        delimiter = self._splitter.delimiter
        first_cells = self._splitter.split(self._first.text)
        quotes_names = any('"' in cell and (self._has_header or is_audio(cell.strip(' "'))) for cell in first_cells)
        if delimiter in ",;" or quotes_names:
            return False
        if {"client_id", "sentence"} <= set(self._names) or (delimiter == "|" and not self._has_header):
            return True
        return any(self._splitter.has_stray_quote(line.text) for line in self._lines())

    def _usual_width(self, sample: list[list[str]]) -> int:
        """Return the number of columns of a table without a header, where commas may also be part of the text."""
        rows = [self._rejoin_punctuation(cells) for cells in sample if len(cells) > 1]
        if not rows:
            return 1
        if self._splitter.delimiter in "\t|":
            return max(map(len, rows))
        usual = Counter(map(len, rows)).most_common(1)[0][0]
        last_cells = [cells[-1].strip() for cells in rows if len(cells) == usual]
        are_labels = all(" " not in cell and (not cell or any(map(str.isdigit, cell))) for cell in last_cells)
        before_text = [cells[-2].strip() for cells in rows if len(cells) == usual > 2]
        are_speakers = len(set(before_text)) < len(before_text) and not any(" " in cell for cell in before_text)
        return usual if are_labels or are_speakers else min(map(len, rows))

    def _find_text(self, sample: list[list[str]], choice: str) -> int | None:
        """Return the position of the column whose text may hold the delimiter, or None if there is no such column."""
        if choice in self._names:
            return self._names.index(choice)
        if named := candidates("text", self._names):
            return self._names.index(named[0])
        taken = set(match_fields(self._names).values())
        rows = [cells for cells in map(self._rejoin_punctuation, sample) if len(cells) == len(self._names)]
        letters = Counter[int]()
        for cells in rows or sample:
            for position, (name, cell) in enumerate(zip(self._names, cells, strict=False)):
                if name not in taken and not is_audio(cell.strip(' "')):
                    letters[position] += sum(map(str.isalpha, cell[:200])) + 5 * cell.strip().count(" ")
        return letters.most_common(1)[0][0] if letters.total() else None

    def _fit(self, line: Line, cells: list[str]) -> list[str]:
        """Return a row with no more cells than there are columns, by putting unquoted delimiters back into the text."""
        width, position, delimiter = len(self._names), self._text_position, self._splitter.delimiter
        if len(cells) == width and f"{delimiter} " in line.text:  # a comma in the text can make up for a missing cell
            is_shifted = self._short_rows.is_shifted(list(map(self._splitter.value, cells[:position])))
            return self._rejoin_punctuation(cells) if is_shifted else cells
        if len(cells) <= width:
            return cells
        fitted = self._rejoin_punctuation(cells)
        if len(fitted) < width:
            fitted = cells
        while len(fitted) > width and not fitted[-1].strip():
            fitted = fitted[:-1]
        if len(fitted) > width:
            end = (position or 0) + len(fitted) - width + 1
            if position is None or _may_split_a_number(fitted, position, end):
                raise line.error(f"{len(cells)} fields, but the table has {width}: put quotes around the text")
            fitted = [*fitted[:position], delimiter.join(fitted[position:end]), *fitted[end:]]
        if fitted != cells[:width]:
            self._repairs.setdefault(f"An unquoted {delimiter!r} is taken as part of the text", line)
        return fitted

    def _rejoin_punctuation(self, cells: list[str]) -> list[str]:
        """Undo the splits at a comma or semicolon that a space follows, if the line's other delimiters have none."""
        spaced = [cell.startswith(" ") and bool(cell.strip()) for cell in cells]
        unquoted = [n for n in range(1, len(cells)) if cells[n].strip() and not cells[n].startswith('"')]
        if self._splitter.delimiter not in ",;" or all(spaced[n] for n in unquoted):
            return cells
        joined = cells[:1]
        for cell, is_spaced in zip(cells[1:], spaced[1:], strict=True):
            if is_spaced and not is_audio(joined[-1].strip(' "')) and not is_audio(cell.strip(' "')):
                joined[-1] += self._splitter.delimiter + cell
            else:
                joined.append(cell)
        return joined


def _may_split_a_number(cells: Sequence[str], start: int, end: int) -> bool:
    """Return whether a surplus cell may come from a decimal comma in a column beside the text `cells[start:end]`."""
    borders = [cells[start - 1 : start + 1] if start else [], cells[end - 1 : end + 1]]
    return any(len(pair) == 2 and all(is_number(cell.strip()) for cell in pair) for pair in borders)
