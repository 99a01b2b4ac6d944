"""A timed transcript as SRT or WebVTT subtitles.

A cue holds words of one speaker's turn. It runs from its first word's start to its last word's end, or for longer if
that is too short to read.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from shard_tools.errors import InputError
from sstream.exports.selected_speech import TimedWord
from sstream.exports.timed_transcript import Segment, TimedTranscript
from sstream.lang.scripts import join_words
from sstream.lang.sentence_ends import ends_sentence, leads_into

_MIN_CUE_MILLISECONDS = 700
_PAUSE_SECONDS = 1.0
_MIN_SENTENCE_CHARACTERS = 20


@dataclass(frozen=True)
class CueLimits:
    """A cue has at most two lines of `line_width` characters, and lasts at most `cue_seconds`."""

    line_width: int = 42
    cue_seconds: float = 7.0

    def __post_init__(self) -> None:
        if self.line_width < 1 or not 1 <= self.cue_seconds < math.inf:
            raise InputError("--line-width is at least 1 character, and --cue-seconds at least 1 second")


class _Cue(NamedTuple):
    """`start` and `end` are in milliseconds."""

    start: int
    end: int
    speaker: str
    text: str


def format_srt(transcript: TimedTranscript, limits: CueLimits) -> str:
    cues = enumerate(_cues(transcript, limits), 1)
    return "".join(f"{number}\n{_times(cue, ',')}\n{cue.text}\n\n" for number, cue in cues)


def format_vtt(transcript: TimedTranscript, limits: CueLimits) -> str:
    """A voice tag names each cue's speaker, if the speakers are known."""
    blocks = ["WEBVTT\n\n"]
    for cue in _cues(transcript, limits):
        voice = f"<v {html.escape(' '.join(cue.speaker.split()), quote=False)}>" if transcript.names_speakers else ""
        blocks.append(f"{_times(cue, '.')}\n{voice}{html.escape(cue.text, quote=False)}\n\n")
    return "".join(blocks)


def _cues(transcript: TimedTranscript, limits: CueLimits) -> Iterator[_Cue]:
    cues = sorted((cue for turn in transcript.turns() for cue in _turn_cues(turn, limits)), key=lambda cue: cue.start)
    return _lengthened(cues, round(1000 * transcript.seconds))


def _turn_cues(turn: Segment, limits: CueLimits) -> Iterator[_Cue]:
    """A turn without word times is one cue, however many lines it needs, since its parts could not be timed."""
    parts = [(run[0].start, run[-1].end, _text(run)) for run in _runs(turn.words or [], limits)]
    for start, end, text in parts or [(turn.start, turn.end, turn.text)]:
        yield _Cue(round(1000 * start), round(1000 * end), turn.speaker, "\n".join(_lines(text, limits.line_width)))


def _runs(words: list[TimedWord], limits: CueLimits) -> Iterator[list[TimedWord]]:
    """Split a turn's words into those of each cue."""
    run: list[TimedWord] = []
    for word in words:
        if run and _is_natural_end(run, word):
            yield run
            run = []
        while run and not _fits([*run, word], limits):
            pairs = enumerate(pairwise([*run, word]), 1)
            end = max((end for end, (last, first) in pairs if not leads_into(last.word, first.word)), default=len(run))
            yield run[:end]
            run = run[end:]
        run.append(word)
    if run:
        yield run


def _is_natural_end(run: list[TimedWord], word: TimedWord) -> bool:
    """Return whether `word` follows a pause, or a sentence that is long enough to stand alone."""
    last = run[-1]
    if word.start - last.end >= _PAUSE_SECONDS:
        return not leads_into(last.word, word.word)
    has_time = 1000 * (word.start - run[0].start) >= _MIN_CUE_MILLISECONDS
    return has_time and ends_sentence(last.word, word.word) and len(_text(run)) >= _MIN_SENTENCE_CHARACTERS


def _fits(run: list[TimedWord], limits: CueLimits) -> bool:
    lines = _lines(_text(run), limits.line_width)
    is_narrow = len(lines) <= 2 and max(map(len, lines), default=0) <= limits.line_width
    return is_narrow and run[-1].end - run[0].start <= limits.cue_seconds


def _text(run: list[TimedWord]) -> str:
    return join_words(word.word for word in run)


def _lines(text: str, width: int) -> list[str]:
    """Break a text at spaces into as few lines as fit `width`. Two lines are made as equal as they can be."""
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
    spaces = [place for place, character in enumerate(text) if character == " "]
    if len(lines) != 2 or not spaces:
        return lines
    middle = min(spaces, key=lambda place: abs(2 * place + 1 - len(text)))
    return [text[:middle], text[middle + 1 :]]


def _lengthened(cues: list[_Cue], recording_end: int) -> Iterator[_Cue]:
    """Show each short cue for longer: first into the free time after it, and then into the free time before it."""
    free_from = 0
    for number, cue in enumerate(cues):
        start, end = cue.start, cue.end
        if end - start < _MIN_CUE_MILLISECONDS:
            # Another speaker's cue that overlaps this one is on the screen with it anyway.
            later = islice(cues, number + 1, None)
            starts = (each.start for each in later if each.start >= cue.end or each.speaker == cue.speaker)
            free_until = next(starts, recording_end)
            end = max(end, min(start + _MIN_CUE_MILLISECONDS, free_until))
            start = min(start, max(end - _MIN_CUE_MILLISECONDS, free_from))
        yield cue._replace(start=start, end=max(end, start + 1))
        free_from = max(free_from, end)


def _times(cue: _Cue, decimal_mark: str) -> str:
    return f"{_clock(cue.start, decimal_mark)} --> {_clock(cue.end, decimal_mark)}"


def _clock(milliseconds: int, decimal_mark: str) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}{decimal_mark}{fraction:03d}"
