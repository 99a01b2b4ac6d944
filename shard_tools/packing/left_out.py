"""Add up the audio of a source's recordings that is in none of its utterances."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from shard_tools.disk_table import DiskTable


class Stretch(NamedTuple):
    """The part of a recording that an entry names, and the seconds of pauses that were cut out of that part.

    `key` is the same for all stretches of one channel of one recording, and `length` is that of the whole recording.
    """

    key: str
    recording: str
    length: float
    start: float
    end: float
    pauses: float


class LeftOut(NamedTuple):
    """Seconds of audio that were left out, and the recordings that lost the most, each with its seconds."""

    pauses: float
    outside_segments: float
    most: list[tuple[float, str]]


class Coverage:
    """The stretches that were packed, in any order. Recordings that were packed whole need none."""

    def __init__(self) -> None:
        self._table = DiskTable()

    def add(self, stretch: Stretch) -> None:
        self._table.add(f"{stretch.key}\0{stretch.start:020.6f}\0{len(self._table)}", stretch)

    def left_out(self, listed: int = 3) -> LeftOut:
        all_pauses = all_outside = 0.0
        most: list[tuple[float, str]] = []
        for recording, pauses, outside in self._recordings():
            all_pauses, all_outside = all_pauses + pauses, all_outside + outside
            most = heapq.nlargest(listed, [*most, (pauses + outside, recording)])
        return LeftOut(all_pauses, all_outside, most)

    def _recordings(self) -> Iterator[tuple[str, float, float]]:
        """Yield each recording's name, its seconds of pauses, and its seconds outside all stretches."""
        for _, stretches in groupby((Stretch(*row) for _, row in self._table.items()), lambda each: each.key):
            pauses = outside = reached = 0.0
            for stretch in stretches:
                pauses += stretch.pauses
                outside += max(stretch.start - reached, 0)
                reached = max(reached, stretch.end)
            yield stretch.recording, pauses, outside + max(stretch.length - reached, 0)
