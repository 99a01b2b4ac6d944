"""Align a hypothesis with a reference, where either may offer choices of words.

The best alignment has the fewest errors. Among those, it takes the preferred alternatives, and then has the lowest cost
under sclite's weights. These three counts are packed into one integer cost.

Each side becomes a graph whose nodes are in topological order. A node is a word that follows the node `left`, or a
join of two alternatives that end in `left` and `right`. The cell (i, j) holds the lowest cost of aligning a path to
the reference's node i with a path to the hypothesis's node j.

The table is filled in blocks of rows, and only each block's first row is kept. The way back fills each block again.
The errors between the two first readings bound those of the best alignment, and one more row removes at most one error.
So a block needs only the columns in which its first row exceeds that bound by no more than the block has rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from rapidfuzz.distance import Levenshtein

from sstream.kernel import kernel
from sstream.lang.choices import Choice, Item, first_reading

_ERROR, _NOT_PREFERRED = 1 << 42, 1 << 26
# sclite's weights times 100. A dearer insertion gives ties to the alternative with more correct words.
_SUBSTITUTION, _DELETION, _INSERTION, _OMISSION = _ERROR + 400, _ERROR + 300, _ERROR + 301, 200
_UNREACHED = 1 << 61
_JOIN, _START = -1, -2
_BLOCK_ROWS = 128


class Alignment(NamedTuple):
    """The readings that fit each other best, and their errors. `reference` lacks the `omitted` optional words."""

    reference: Sequence[str]
    hypothesis: Sequence[str]
    substitutions: int
    deletions: int
    insertions: int
    omitted: int = 0

    @property
    def errors(self) -> tuple[int, int, int]:
        return self.substitutions, self.deletions, self.insertions


def align(reference: Sequence[Item], hypothesis: Sequence[Item]) -> Alignment:
    if {*map(type, reference), *map(type, hypothesis)} <= {str}:
        return _align_words(cast(Sequence[str], reference), cast(Sequence[str], hypothesis))
    said, heard, counts = [], [], dict.fromkeys(("substitutions", "deletions", "insertions", "omitted"), 0)
    for wanted, found, cost in _steps_backwards(reference, hypothesis):
        if cost == _OMISSION:
            counts["omitted"] += 1
            continue
        if cost:
            counts["insertions" if wanted is None else "deletions" if found is None else "substitutions"] += 1
        said += [] if wanted is None else [wanted]
        heard += [] if found is None else [found]
    return Alignment(said[::-1], heard[::-1], **counts)


def _align_words(reference: Sequence[str], hypothesis: Sequence[str]) -> Alignment:
    """With no choices, sclite's weights favour the fewest substitutions, and the other counts follow from that."""
    error = len(reference) + 1
    errors, substitutions = divmod(
        Levenshtein.distance(reference, hypothesis, weights=(error, error, error + 1)), error
    )
    deletions = (errors - substitutions + len(reference) - len(hypothesis)) // 2
    return Alignment(reference, hypothesis, substitutions, deletions, errors - substitutions - deletions)


class _Node(NamedTuple):
    """`cost` is that of leaving the word unmatched, or for a join that of coming from `right`."""

    word: int
    left: int
    right: int
    cost: int


class _Graph:
    """`borders` are nodes through which all paths pass, about a block apart. `ids` gains the numbers of new words."""

    def __init__(self, items: Sequence[Item], ids: dict[str, int], gap_cost: int, optional_cost: int) -> None:
        self._ids, self._gap_cost, self._optional_cost = ids, gap_cost, optional_cost
        self.nodes, self.borders = [_Node(_START, 0, 0, 0)], [0]
        for item in items:
            if self.end - self.borders[-1] >= _BLOCK_ROWS:
                self.borders.append(self.end)
            self._add([item], self.end)
        self.borders.append(self.end)
        self.array = np.array(self.nodes, np.int64)

    @property
    def end(self) -> int:
        return len(self.nodes) - 1

    def _add(self, items: Sequence[Item], last: int) -> int:
        """Add the items after the node `last`, and return the node in which they end."""
        for item in items:
            if isinstance(item, Choice):
                last, *others = [self._add(alternative, last) for alternative in item.alternatives]
                for other in others:
                    self.nodes.append(_Node(_JOIN, last, other, _NOT_PREFERRED * item.prefers_first))
                    last = self.end
            else:
                word, cost = (item, self._gap_cost) if isinstance(item, str) else (item.word, self._optional_cost)
                self.nodes.append(_Node(self._ids.setdefault(word, len(self._ids)), last, last, cost))
                last = self.end
        return last


def _steps_backwards(
    reference: Sequence[Item], hypothesis: Sequence[Item]
) -> Iterator[tuple[str | None, str | None, int]]:
    """Yield the two words and the cost of each step of the best alignment, from the end. None is a gap."""
    ids: dict[str, int] = {}
    said, heard = _Graph(reference, ids, _DELETION, _OMISSION), _Graph(hypothesis, ids, _INSERTION, _INSERTION)
    words, blocks = list(ids), list(pairwise(said.borders))
    bound = Levenshtein.distance(list(first_reading(reference)), list(first_reading(hypothesis)))
    rows = [(np.zeros(1, np.int64), 0)]
    for first, last in blocks[:-1]:
        table, start = _fill_block(*rows[-1], said.array[: last + 1], first, heard.array, bound)
        rows.append((table[-1].copy(), start))
    j = heard.end
    for (first, i), row in zip(blocks[::-1], rows[::-1], strict=True):
        table, start = _fill_block(*row, said.array[: i + 1], first, heard.array[: j + 1], bound)
        while i > first or (j and not first):
            up, back, cost = next(
                (up, back, cost)
                for up, back, cost in _moves_into(said.nodes[i], i, heard.nodes[j], j)
                if back >= start and table[up - first, back - start] + cost == table[i - first, j - start]
            )
            wanted, found = said.nodes[i].word, heard.nodes[j].word
            if _JOIN not in (wanted, found):
                yield words[wanted] if up != i else None, words[found] if back != j else None, cost
            i, j = up, back
        bound = table[0, j - start] // _ERROR


def _moves_into(wanted: _Node, i: int, found: _Node, j: int) -> list[tuple[int, int, int]]:
    """Return the cells from which the cell (i, j) is reached, each with the cost of that move."""
    if wanted.word == _JOIN:
        return [(wanted.left, j, 0), (wanted.right, j, wanted.cost)]
    if found.word == _JOIN:
        return [(i, found.left, 0), (i, found.right, found.cost)]
    match = wanted.left, found.left, 0 if wanted.word == found.word else _SUBSTITUTION
    deletion, insertion = (wanted.left, j, wanted.cost), (i, found.left, found.cost)
    return [match, deletion, insertion] if i and j else [deletion] if i else [insertion]


def _fill_block(
    row: np.ndarray, start: int, said: np.ndarray, first: int, heard: np.ndarray, bound: int
) -> tuple[np.ndarray, int]:
    """Return the table's rows from the row `first` on, and the column at which they start.

    `row` is the known part of the row `first`, from the column `start` on.
    """
    top = np.full((1, len(heard) - start), _UNREACHED)
    top[0, : len(row)] = row[: top.shape[1]]
    _fill(top, said, first, heard, start)
    errors, height = top[0] // _ERROR, len(said) - first
    low, high = np.flatnonzero(errors <= bound)[0], np.flatnonzero(errors < bound + height)[-1] + 1
    table = np.empty((height, high - low), np.int64)
    table[0] = top[0, low:high]
    _fill(table, said, first, heard, start + low)
    return table, start + low


@kernel
def _fill(table: np.ndarray, said: np.ndarray, first: int, heard: np.ndarray, start: int) -> None:
    """Extend the first row by insertions, and compute the other rows. The moves are those of `_moves_into`."""
    for i in range(len(table)):
        word, skip = said[first + i, 0], said[first + i, 3]
        above, row = table[max(said[first + i, 1] - first, 0)], table[i]
        if i and word == _JOIN:
            other = table[said[first + i, 2] - first]
            for j in range(len(row)):
                row[j] = min(above[j], other[j] + skip)
            continue
        for j in range(len(row)):
            found, left = heard[start + j, 0], heard[start + j, 1] - start
            best = above[j] + skip if i else row[j]
            if found == _JOIN:
                if left >= 0:
                    best = min(best, row[left])
                left = heard[start + j, 2] - start
            elif i and left >= 0 and found != _START:
                best = min(best, above[left] + (0 if word == found else _SUBSTITUTION))
            if left >= 0 and found != _START:
                best = min(best, row[left] + heard[start + j, 3])
            row[j] = best
