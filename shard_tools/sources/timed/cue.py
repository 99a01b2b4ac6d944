"""What a timed transcript holds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from shard_tools.text import Line

MAX_TRANSCRIPT_CHARACTERS = 50_000_000


class Cue(NamedTuple):
    """What was said from `start` to `end`, in seconds. `recording` is set if the file covers several recordings."""

    line: Line
    start: float
    end: float
    text: str
    speaker: str | None = None
    channel: int | None = None
    recording: str | None = None


class Transcript(NamedTuple):
    """The cues of a file. `media` are the names that the file gives for its recording, and `note` is for the user."""

    cues: Iterable[Cue]
    media: Sequence[str] = ()
    note: str = ""
