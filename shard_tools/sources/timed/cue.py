"""What a timed transcript holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from shard_tools.text import Line

MAX_TRANSCRIPT_CHARACTERS = 50_000_000


class Cue(NamedTuple):
    """What was said from `start` to `end`, in seconds. `recording` is set if the file covers several recordings.

    An empty `text` means that nothing is said, and None that the speech has no transcript.
    """

    line: Line
    start: float
    end: float
    text: str | None
    speaker: str | None = None
    channel: int | None = None
    recording: str | None = None
    id: str | None = None


class Transcript(NamedTuple):
    """The cues of a file. `media` are the names that the file gives for its recording, and `note` is for the user.

    `fit` corrects the cues by what only their audio can tell, such as the unit of the times. With `has_local_speakers`,
    the speakers are labels such as `A` or `SPEAKER_00`, which mean other people in another recording. With
    `keeps_empty_cues`, a cue in which nothing is said is an utterance too.
    """

    cues: Iterable[Cue]
    media: Sequence[str] = ()
    note: str = ""
    fit: Callable[[list[Cue], Path], list[Cue]] = lambda cues, audio: cues
    has_local_speakers: bool = False
    keeps_empty_cues: bool = False
