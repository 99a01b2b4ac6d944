"""Split the lines of a lexicon file into a word, its probability and its phones."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from itertools import dropwhile, takewhile
from typing import NamedTuple

from shard_tools.text import Line, read_lines, split_words
from sstream.lang.lexicon_columns import without_class_columns, without_class_fields, without_slashes

_COMMENT = re.compile(r";;;|//|#+(\s|$)|##")
_LAST_COMMENT = re.compile(r"\s#\s.*")
_HEADER = re.compile(
    r"(words?|graphemes?|spelling) ((prob\w*|pos|class) )?(pron\w*|phon\w+|transcription|ipa)( pos| class)?",
    re.IGNORECASE,
)
_VARIANT = re.compile(r"(.+?)_?\(\d+\)")
_DECIMAL = re.compile(r"-?(\d*[.,]\d+(e[-+]?\d+)?|\d+e[-+]?\d+)", re.IGNORECASE)
_DELIMITERS = {"\t": r"\t", ";": r";.", ",": r"\D,.|,\D"}  # a comma between digits is a decimal comma
_MFA_NUMBERS = 4  # the probability of the pronunciation, and three numbers about the silence around it


class _Entry(NamedTuple):
    """A word, and the numbers and phones that follow it."""

    line: Line
    word: str
    fields: list[str]


def read_entries(path: str | os.PathLike[str], encoding: str | None) -> Iterator[tuple[str, float, list[str]]]:
    """Yield the word, the probability and the phones of each line. Spaces inside a word become underscores."""
    lines = [line for line in read_lines(path, encoding) if not _COMMENT.match(line.text)]
    entries = _split(without_slashes([line._replace(text=_LAST_COMMENT.sub("", line.text)) for line in lines]))
    if entries and _HEADER.fullmatch(" ".join([entries[0].word, *entries[0].fields])):
        del entries[0]
    all_fields = without_class_fields([entry.fields for entry in entries])
    entries = [entry._replace(fields=fields) for entry, fields in zip(entries, all_fields, strict=True)]
    digit_phones = {phone for entry in entries for phone in dropwhile(_is_number, entry.fields) if phone.isdecimal()}
    weighted = all(map(_may_have_probability, entries))
    for entry in entries:
        line, word, fields = entry
        count = _count_numbers(entry, weighted, digit_phones)
        probability = float(fields[0].replace(",", ".")) if count else 1.0
        if not 0 < probability <= 1:
            raise line.error(f"the probability of {word!r} is {probability}; it must be above 0 and at most 1")
        if len(fields) == count or not word:
            raise line.error(f"{word!r} has no phones: expected a word, then its phones, separated by spaces")
        variant = _VARIANT.fullmatch(word)
        yield variant[1] if variant else word, probability, fields[count:]


def _split(lines: list[Line]) -> list[_Entry]:
    """Split the lines at the delimiter that most of them have after the word, or else at spaces."""
    for delimiter, pattern in _DELIMITERS.items():
        if 2 * sum(bool(re.search(pattern, line.text)) for line in lines) > len(lines):
            lines = [line for line in lines if line.text.strip(delimiter)]
            rows = without_class_columns([_cells(line, delimiter) for line in lines])
            return list(map(_entry_of_row, lines, rows))
    phones = {phone for line in lines for phone in split_words(line.text.partition(" ")[2])}
    return [_split_at_spaces(line, phones) for line in lines]


def _cells(line: Line, delimiter: str) -> list[str]:
    cells = line.text.split(delimiter)
    are_all_quoted = all(len(cell) > 2 and cell[0] == cell[-1] == '"' for cell in cells)  # SAMPA marks stress with "
    if are_all_quoted or (delimiter != "\t" and '"' in line.text):
        cells = next(csv.reader([line.text[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
    return cells


def _entry_of_row(line: Line, cells: list[str]) -> _Entry:
    if len(cells) == 1:
        return _split_at_spaces(line, ())
    parts = [part for part in cells[0].split(" ") if part]
    word = parts[:1] + list(takewhile(lambda part: not _DECIMAL.fullmatch(part), parts[1:]))
    return _Entry(line, _composed("_".join(word)), split_words(" ".join(parts[len(word) :] + cells[1:])))


def _split_at_spaces(line: Line, phones: Collection[str]) -> _Entry:
    """A no-break or ideographic space belongs to the word, unless one of `phones` or a number follows it."""
    word, *rest = re.split(r"[ \t]", line.text, maxsplit=1)
    first, *others = split_words(line.text)
    if rest and others and others[0] not in phones and not _DECIMAL.fullmatch(others[0]):
        return _Entry(line, _composed(word), split_words(rest[0]))
    return _Entry(line, first, others)


def _composed(word: str) -> str:
    return unicodedata.normalize("NFC", word.strip())


def _may_have_probability(entry: _Entry) -> bool:
    """Return whether a number that could be a weight follows the word. Some lexicons number all their phones."""
    if len(entry.fields) < 2 or not _is_number(first := entry.fields[0]):
        return False
    return first in ("0", "1") or not first.isdecimal() or not all(map(_is_number, entry.fields))


def _count_numbers(entry: _Entry, weighted: bool, digit_phones: Collection[str]) -> int:
    """Return how many of an entry's first fields are numbers, and not phones.

    Phones can be integers: SAMPA has `2` and `9`, and a lexicon of letters spells `10th` as `1 0 t h`. So an integer
    is a number only if every line has one there (`weighted`), if it is one of MFA's four, or if it is a 0 or 1 that
    neither spells the word nor is among the `digit_phones` that the lexicon has elsewhere.
    """
    numbers = list(takewhile(_is_number, entry.fields))
    if not numbers:
        return 0
    letters = "".join(filter(str.isalnum, entry.word))

    def may_be_phones(position: int) -> bool:
        spelled = "".join(entry.fields[position:]).casefold() == letters.casefold()
        return spelled or len(numbers) == len(entry.fields)

    first_is_weight = numbers[0] == "1" or not numbers[0].isdecimal()
    if first_is_weight and len(numbers) >= _MFA_NUMBERS and not may_be_phones(0) and not may_be_phones(1):
        return _MFA_NUMBERS
    count = max([int(weighted), *(n + 1 for n, number in enumerate(numbers) if not number.isdecimal())])
    while count < len(numbers) and numbers[count] in ("0", "1"):
        if numbers[count] in digit_phones or may_be_phones(count):
            break
        count += 1
    return count


def _is_number(field: str) -> bool:
    return field.isdecimal() or bool(_DECIMAL.fullmatch(field))
