"""Text that can be said in several ways, and NIST's notation for it: `{ okay / ok }`, `{ uh / @ }` and `(uh)`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, TypeAlias

_NOTHING = "@"
_MAX_DEPTH = 8  # braces that are nested deeper are ordinary characters
_MARK = re.compile("[{/}]")
_OPTIONAL = re.compile(r"\(([^\s()]+)\)")


class Choice(NamedTuple):
    """Word sequences, of which any one is right. With `prefers_first`, another is taken only if it saves an error."""

    alternatives: Sequence[Sequence[Item]]
    prefers_first: bool = False


class OptionalWord(NamedTuple):
    """A word of a reference that counts as correct even if the hypothesis leaves it out."""

    word: str


Item: TypeAlias = str | Choice | OptionalWord


class _Piece(NamedTuple):
    """A part of the token number `origin`. A mark is a brace or a slash that belongs to a set of alternatives."""

    origin: int
    text: str
    is_mark: bool


def parse_choices(tokens: Sequence[str], read: Callable[[list[str]], Sequence[Item]] = list) -> list[Item]:
    """Turn each set of alternatives into a `Choice`. `read` turns each run of other tokens into items.

    >>> parse_choices("yes { uh / @ }".split())
    ['yes', Choice(alternatives=[['uh'], []], prefers_first=False)]
    """
    open_choices: list[list[list[Item]]] = [[[]]]
    for is_mark, pieces in groupby(_pieces(tokens), lambda piece: piece.is_mark):
        texts = [piece.text for piece in pieces]
        if not is_mark:
            open_choices[-1][-1] += read(texts)
            continue
        for mark in texts:
            if mark == "{":
                open_choices.append([[]])
            elif mark == "/":
                open_choices[-1].append([])
            else:
                closed = Choice(open_choices.pop())
                open_choices[-1][-1].append(closed)
    return open_choices[0][0]


def keep_first_alternatives(tokens: Sequence[str]) -> list[str]:
    """Return what is left of each token when only the first of each set of alternatives stays."""
    kept: list[list[str]] = [[] for _ in tokens]
    is_in_first: list[bool] = []
    for origin, text, is_mark in _pieces(tokens):
        if not is_mark:
            kept[origin] += [text] if all(is_in_first) else []
        elif text == "{":
            is_in_first.append(True)
        elif text == "/":
            is_in_first[-1] = False
        else:
            is_in_first.pop()
    return [" ".join(texts) for texts in kept]


def optional_word(token: str) -> str | None:
    """Return the word in a token such as `(uh)`, or None for any other token."""
    match = _OPTIONAL.fullmatch(token)
    return match[1] if match else None


def first_reading(items: Sequence[Item]) -> Iterator[str]:
    """Yield the words that result from taking the first alternative of each choice."""
    for item in items:
        if isinstance(item, Choice):
            yield from first_reading(item.alternatives[0])
        else:
            yield item if isinstance(item, str) else item.word


def _pieces(tokens: Sequence[str]) -> Iterator[_Piece]:
    marks, depth = _find_marks(tokens), 0
    for origin, token in enumerate(tokens):
        start = 0
        for end in [*sorted(marks.get(origin, ())), len(token)]:
            if (text := token[start:end]) and not (depth and text == _NOTHING):
                yield _Piece(origin, text, False)
            if mark := token[end : end + 1]:
                yield _Piece(origin, mark, True)
                depth += (mark == "{") - (mark == "}")
            start = end + 1


def _find_marks(tokens: Sequence[str]) -> dict[int, list[int]]:
    """Return the positions of the marks in each token. Braces without a slash are a tag, such as `{cough}`.

    Where a slash stands alone between the braces, a slash inside a word, as in `and/or`, belongs to the word.
    """
    marks: dict[int, list[int]] = {}
    open_groups: list[list[tuple[int, int]]] = []
    for origin, token in enumerate(tokens):
        for match in _MARK.finditer(token):
            if match[0] == "{":
                open_groups.append([])
            if open_groups:
                open_groups[-1].append((origin, match.start()))
            if open_groups and match[0] == "}":
                opening, *slashes, closing = open_groups.pop()
                slashes = [place for place in slashes if tokens[place[0]] == "/"] or slashes
                if slashes and len(open_groups) < _MAX_DEPTH:
                    for number, position in opening, *slashes, closing:
                        marks.setdefault(number, []).append(position)
    return marks
