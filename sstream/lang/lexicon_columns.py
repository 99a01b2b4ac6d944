"""Rewrite what dictionaries add to a lexicon: pronunciations between slashes, and a column of word classes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from statistics import median

from shard_tools.text import Line

_PRONUNCIATION = r"/([^/\t]+)/|\[([^\[\]\t]+)\]"
_PRONUNCIATIONS = re.compile(rf"(?<=[\s,;\"])(?:{_PRONUNCIATION})(?:[\s,;]*(?:{_PRONUNCIATION}))*(?=[\s,;\"]|$)")
_PROSODY = re.compile("[ˈˌ'.‿|‖()\\s\u200d]")
_LETTER = re.compile(r"(?<!\d)[^\W\d]")  # not the e of 1e-5
_TIES = "\u0361\u035c"
# The names of word classes in dictionaries, in Universal Dependencies and in the Penn Treebank.
_WORD_CLASS = re.compile(
    r"[(\[]?(noun|verb|adj(ective)?|adv(erb)?|pron(oun)?|prep(osition)?|[cs]?conj(unction)?|det(erminer)?|art(icle)?|"
    r"num(eral)?|interj(ection)?|intj|adp|aux|part(icle)?|propn|nnp?s?|vb[dgnpz]?|jj[rs]?|rb[rs]?|prp\$?|"
    r"dt|cc|cd|md|in|[nv])\.?[)\]]?",
    re.IGNORECASE,
)
_LEAST_PHONES = 1.5  # the median in a column of pronunciations


def without_slashes(lines: list[Line]) -> list[Line]:
    """If most lines have pronunciations as in `/a/, /b/` or `[a]`, return a line for each, with spaced phones."""
    matches = [_PRONUNCIATIONS.search(line.text) for line in lines]
    found = [
        [first or second for first, second in re.findall(_PRONUNCIATION, match[0])] if match else []
        for match in matches
    ]
    written = [text for texts in found for text in texts]
    if 2 * sum(map(bool, found)) <= len(lines) or 2 * sum(map(_has_phones_outside, filter(None, matches))) > len(lines):
        return lines
    has_spaces = 2 * sum(" " in text.strip() for text in written) >= sum(len(text.strip()) > 2 for text in written) > 0
    rewritten = []
    for line, match, texts in zip(lines, matches, found, strict=True):
        if match:
            spaced = (text if has_spaces else " ".join(_ipa_phones(text)) for text in texts)
            rewritten += [line._replace(text=line.text.replace(match[0], phones)) for phones in spaced]
        elif not line.text.startswith(";"):  # TIMIT's comments
            rewritten.append(line)
    return rewritten


def _has_phones_outside(match: re.Match[str]) -> bool:
    """Return whether square brackets hold something else than the phones, as in `word [noun] w o r d`."""
    return match[0].startswith("[") and len(match.string.split()) - len(match[0].split()) > 2


def _ipa_phones(text: str) -> Iterator[str]:
    """Split IPA into letters with their diacritics and marks of length. Marks of stress and syllables are dropped."""
    phone = ""
    for character in _PROSODY.sub("", text):
        is_mark = unicodedata.category(character) in ("Mn", "Lm", "Sk", "No") or character == ":"
        if phone and not is_mark and phone[-1] not in _TIES:
            yield phone
            phone = ""
        phone += character
    yield phone


def without_class_columns(rows: Sequence[list[str]]) -> list[list[str]]:
    """Remove the columns that hold one label beside a column that holds several phones. Numbers stay."""
    columns = range(1, max(map(len, rows), default=0))
    filled = {column: [row for row in rows if column < len(row) and row[column].strip()] for column in columns}

    def length(column: int, among: Sequence[list[str]]) -> float:
        return median([len(row[column].split()) for row in among if column < len(row)] or [0])

    def has_letters(column: int) -> bool:
        return any(_LETTER.search(row[column]) for row in filled[column])

    phones = max(filter(has_letters, columns), key=lambda column: length(column, filled[column]), default=0)
    labels = {
        column
        for column in filter(has_letters, columns)
        if length(column, filled[column]) < _LEAST_PHONES <= length(phones, filled[column])
    }
    return [[cell for n, cell in enumerate(row) if n not in labels or len(row) <= phones] for row in rows]


def without_class_fields(entries: Sequence[list[str]]) -> list[list[str]]:
    """Remove a word class that most entries have before or after their phones. A phone is never taken for one."""
    for position, rest in (0, slice(1, None)), (-1, slice(-1)):
        phones = {phone for fields in entries for phone in fields[rest]}
        labels = [fields[position] if len(fields) > 1 and fields[position] not in phones else "" for fields in entries]
        classes = list(filter(_WORD_CLASS.fullmatch, labels))
        if 2 * len(classes) > len(entries) and max(map(len, classes)) > 1:
            return [fields[rest] if label else fields for fields, label in zip(entries, labels, strict=True)]
    return list(entries)
