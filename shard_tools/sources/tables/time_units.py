"""Read the times of a table's rows, and work out their unit if the table does not name it."""

from __future__ import annotations

import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from shard_tools.sources.measure import Measures
from shard_tools.sources.records import check_span, parse_seconds
from shard_tools.sources.tables.fields import TIME_FIELDS, unit_named
from shard_tools.text import Line

USUAL_SECONDS = 60  # the middle utterance of a table is no longer than this

_PER_SECOND = {"s": 1, "cs": 100, "ms": 1000, "us": 10**6, "ns": 10**9, "min": 1 / 60}
_WITH_UNIT = re.compile(r"([\d.,]+) ?([^\W\d]+)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, \xa0\u202f']\d{3})+(\.\d+)?")
_SHORTEST_SECONDS = 0.1
_SLACK_SECONDS = 0.5

Span = tuple[float, float]


class TimedAudio(NamedTuple):
    """A recording, and the spans that a table gives it."""

    measures: Measures
    spans: list[Span]


def parse_span(line: Line, values: Mapping[str, str], units: Mapping[str, str], rate: int = 1) -> Span | None:
    """Return a row's start and end in seconds, or None for the whole file. A duration alone defines no segment.

    `units` has the unit of each field that is not in seconds, and `rate` is the sample rate of the row's audio.
    """
    if "start" not in values and "end" not in values:
        return None

    def seconds(field: str) -> float:
        return _parse_time(line, values.get(field, "0"), units.get(field, "s"), rate)

    if "end" in values:
        return check_span(line, seconds("start"), seconds("end"))
    return check_span(line, seconds("start"), seconds("start") + seconds("duration") if "duration" in values else -1)


def is_time(text: str) -> bool:
    try:
        _parse_time(Line(Path(), 0, ""), text, "ms", 1)
    except ValueError:
        return False
    return True


def are_cut_already(recordings: Sequence[TimedAudio]) -> bool:
    """Return whether each file is its segment, so that the times refer to a longer recording that it was cut from."""
    if any(len(spans) != 1 for _, spans in recordings):
        return False
    rows = [(measures.seconds, *spans[0]) for measures, spans in recordings]
    same_length = all(abs(end - start - seconds) < _SHORTEST_SECONDS for seconds, start, end in rows)
    return same_length and any(start > _SLACK_SECONDS for _, start, _ in rows)


def in_unit(recordings: Sequence[TimedAudio], unit: str) -> list[TimedAudio]:
    """Convert spans from `unit` to seconds."""
    converted = []
    for measures, spans in recordings:
        scale = _PER_SECOND.get(unit, measures.sample_rate)
        converted.append(TimedAudio(measures, [(start / scale, end / scale) for start, end in spans]))
    return converted


def possible_units(recordings: Sequence[TimedAudio]) -> list[str]:
    """Return the units in which the spans could be utterances of their recordings.

    Seconds win if the spans fit. So does a unit in which they reach into the second half of a recording, since the
    units are too far apart for that to happen in two of them.
    """
    possible = []
    for unit in "s", "cs", "ms", "samples", "us", "ns":
        converted = in_unit(recordings, unit)
        spans = [(start, end, measures.seconds) for measures, spans in converted for start, end in spans]
        inside = [end / seconds for _, end, seconds in spans if end <= seconds + _SLACK_SECONDS and seconds]
        length = statistics.median(end - start for start, end, _ in spans)
        if unit == "s" and (2 * len(inside) >= len(spans) or all(end < 2 * seconds for _, end, seconds in spans)):
            return [unit]
        if len(inside) >= 0.9 * len(spans) and length >= _SHORTEST_SECONDS:
            if max(inside) > 0.5:
                return [unit]
            if length <= USUAL_SECONDS:
                possible.append(unit)
    return possible


def shared_units(units: Mapping[str, str]) -> dict[str, str]:
    """Give the unit of the start or end to the times that name none. A duration's unit is its own."""
    unit = units.get("start") or units.get("end")
    return (dict.fromkeys(TIME_FIELDS, unit) if unit else {}) | dict(units)


def _parse_time(line: Line, text: str, unit: str, rate: int) -> float:
    if (match := _WITH_UNIT.fullmatch(text)) and (own_unit := unit_named(match[2])):
        text, unit = match[1], own_unit
    if unit not in ("s", "min") and _THOUSANDS.fullmatch(text):
        text = re.sub(r"[^\d.]", "", text)
    number = parse_seconds(line, text)
    return number if ":" in text or number == -1 else number / _PER_SECOND.get(unit, rate)
