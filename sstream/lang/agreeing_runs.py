"""Find the runs of words on which a recogniser's output agrees with a long text that is only nearly right.

The heard words are read once. Wherever three of them occur in the text, the match is extended as far as it goes. A long
run is trusted wherever it lies, so passages may be skipped, repeated or out of order. A short one could be chance, and
is trusted only if it lines up with a trusted neighbour.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

_SHORTEST, _SURE_LENGTH = 3, 8
_CANDIDATES = 8  # on each side of the expected place. The limit keeps the time linear if the text repeats itself.
_MAX_GAP, _MAX_DRIFT = 40, 6  # in words, between runs that line up


class AgreeingRun(NamedTuple):
    """The `length` words from `heard` on in the recogniser's output are those from `written` on in the text."""

    heard: int
    written: int
    length: int


def agreeing_runs(heard: Sequence[str], written: Sequence[str]) -> list[AgreeingRun]:
    places: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for place in range(len(written) - _SHORTEST + 1):
        places[tuple(written[place : place + _SHORTEST])].append(place)
    # The starts of both sides, and later their ends, are trusted runs of no words.
    runs, trusted, anchor, at = [AgreeingRun(0, 0, 0)], [True], AgreeingRun(0, 0, 0), 0
    while at + _SHORTEST <= len(heard):
        found, expected = places.get(tuple(heard[at : at + _SHORTEST]), []), anchor.written + at - anchor.heard
        middle = bisect_left(found, expected)
        nearby = found[max(middle - _CANDIDATES, 0) : middle + _CANDIDATES]
        if not (candidates := [_extend(heard, written, at, place) for place in nearby]):
            at += 1
            continue
        run = max(candidates, key=lambda each: (_follows(anchor, each), each.length, -abs(each.written - expected)))
        runs.append(run)
        trusted.append(_follows(anchor, run))
        anchor, at = run if trusted[-1] else anchor, at + run.length
    anchor, kept = AgreeingRun(len(heard), len(written), 0), []
    for run, is_trusted in zip(runs[:0:-1], trusted[:0:-1], strict=True):
        if is_trusted or _line_up(run, anchor):
            kept.append(anchor := run)
    return kept[::-1]


def _extend(heard: Sequence[str], written: Sequence[str], at: int, place: int) -> AgreeingRun:
    length, most = _SHORTEST, min(len(heard) - at, len(written) - place)
    while length < most and heard[at + length] == written[place + length]:
        length += 1
    return AgreeingRun(at, place, length)


def _follows(anchor: AgreeingRun, run: AgreeingRun) -> bool:
    return run.length >= _SURE_LENGTH or _line_up(anchor, run)


def _line_up(first: AgreeingRun, second: AgreeingRun) -> bool:
    heard_gap, written_gap = second.heard - first.heard - first.length, second.written - first.written - first.length
    return written_gap >= 0 and heard_gap <= _MAX_GAP and abs(heard_gap - written_gap) <= _MAX_DRIFT
