"""What a source holds, before any of its audio is read."""

from pathlib import Path
from typing import NamedTuple


class Command(NamedTuple):
    """A shell command that writes an audio file to its standard output."""

    line: str
    folder: Path


class Entry(NamedTuple):
    """One utterance. `span` is its start and end in the recording in seconds, or None for all of it."""

    id: str
    speaker: str
    text: str | None
    recording: str
    audio: Path | Command
    span: tuple[float, float] | None = None


class Skipped(NamedTuple):
    id: str
    reason: str


class Listing(NamedTuple):
    entries: list[Entry]
    skipped: list[Skipped]
