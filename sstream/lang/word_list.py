"""Read a list of names and terms, with optional pronunciations and boosts."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from shard_tools.errors import InputError
from shard_tools.text import Line, read_lines, split_words
from sstream.lang.lexicon import plain_phone

MAX_TERMS, MAX_BOOST = 100_000, 1e6
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_MARKED_BOOST = re.compile(
    r"(?:\s+boost\s*[=:]\s*|\s*:\s*|\s+(?=[-+]?\d+\.\d+$))([-+]?\d+(?:[.,]\d+)?)$", re.IGNORECASE
)
_COLUMNS = [
    re.compile(name, re.IGNORECASE) for name in (r"(word|term|name|phrase)s?", r"pron\w*|phon\w+", "boost|weight")
]
_NO_TERM = re.compile(r"#|```|sep=.?$|[,;]*$")
_HEADER_WITHIN_LINES = 10


class Term(NamedTuple):
    """`phones` is empty unless the list gives them. `boost` multiplies the term's probability."""

    line: Line
    written: list[str]
    phones: tuple[str, ...]
    boost: float


def read_word_list(path: str | os.PathLike[str], phones: Collection[str], encoding: str | None) -> list[Term]:
    """Read a term from each line. Its phones and boost may follow in columns, or as in `Nguyen W IH N boost=5`."""
    lines = list(islice((line for line in read_lines(path, encoding) if not _NO_TERM.match(line.text)), MAX_TERMS + 1))
    if len(lines) > MAX_TERMS:
        raise lines[-1].error(f"the list is past the limit of {MAX_TERMS:,} terms: give such a vocabulary as --lm-text")
    rows = [(line, _cells(line)) for line in lines]
    for number, (_, header) in enumerate(rows[:_HEADER_WITHIN_LINES]):
        found = [[at for at, cell in enumerate(header) if name.fullmatch(cell)][:1] for name in _COLUMNS]
        if found[0] and (found[1] or found[2]):
            columns = [at for each in found for at in each]
            rows = [(line, [(cells + [""] * len(header))[at] for at in columns]) for line, cells in rows[number + 1 :]]
            break
    if not rows:
        raise InputError(f"{path} has no words: expected a word or a phrase on each line")
    return [_read_term(line, cells[0], cells[1:], phones) for line, cells in rows]


def _cells(line: Line) -> list[str]:
    delimiter = next((each for each in "\t;" if each in line.text), ",")
    try:
        return [cell.strip() for cell in next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise line.error(str(error)) from None


def _read_term(line: Line, first: str, cells: list[str], phones: Collection[str]) -> Term:
    boosts = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    spoken = [plain_phone(phone) for cell in cells if cell not in boosts for phone in split_words(cell)]
    if not boosts and (marked := _MARKED_BOOST.search(first)):
        first, boosts = first[: marked.start()], [marked[1]]
    written = split_words(first)
    # One phone after a word is more likely a part of the term, as in "vitamin B".
    if not spoken and len(written) > 2 and all(plain_phone(each) in phones for each in written[1:]):
        written, spoken = written[:1], list(map(plain_phone, written[1:]))
    if unknown := [phone for phone in spoken if phone not in phones]:
        raise line.error(f"the model has no phone {unknown[0]!r}. Its phones are {' '.join(sorted(phones))}")
    boost = float(boosts[0].replace(",", ".")) if boosts else 1.0
    if not written or len(boosts) > 1 or not 0 < boost <= MAX_BOOST:
        raise line.error(f"expected a term, then any phones, and at most one boost, above 0 and up to {MAX_BOOST:,.0f}")
    return Term(line, written, tuple(spoken), boost)
