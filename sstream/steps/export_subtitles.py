"""A timed transcript as SRT or WebVTT subtitles. A cue runs from its first word's start to its last word's end."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from sstream.lang.scripts import join_words
from sstream.steps.selected_speech import TimedWord
from sstream.steps.timed_transcript import Segment, TimedTranscript

_LINE_CHARACTERS = 42
_MAX_CUE_SECONDS = 7.0
_PAUSE_SECONDS = 1.0
_MIN_SENTENCE_CHARACTERS = 20
_SENTENCE_END = re.compile(r"[.?!…。？！؟।]\W*$")


class _Cue(NamedTuple):
    start: float
    end: float
    speaker: str
    text: str


def format_srt(transcript: TimedTranscript) -> str:
    blocks = (
        f"{number}\n{_times(cue, ',')}\n{_two_lines(cue.text)}\n\n" for number, cue in enumerate(_cues(transcript), 1)
    )
    return "".join(blocks)


def format_vtt(transcript: TimedTranscript) -> str:
    """Where a recording has several speakers, a voice tag names each cue's."""
    blocks, has_voices = ["WEBVTT\n\n"], len(transcript.speakers) > 1
    for cue in _cues(transcript):
        voice = f"<v {html.escape(' '.join(cue.speaker.split()), quote=False)}>" if has_voices else ""
        blocks.append(f"{_times(cue, '.')}\n{voice}{html.escape(_two_lines(cue.text), quote=False)}\n\n")
    return "".join(blocks)


def _cues(transcript: TimedTranscript) -> list[_Cue]:
    return sorted((cue for segment in transcript.segments for cue in _segment_cues(segment)), key=lambda cue: cue.start)


def _segment_cues(segment: Segment) -> Iterator[_Cue]:
    if not segment.words:
        if segment.text:
            yield _Cue(segment.start, segment.end, segment.speaker, segment.text)
        return
    runs: list[list[TimedWord]] = []
    for word in segment.words:
        if not runs or _starts_cue(runs[-1], word):
            runs.append([])
        runs[-1].append(word)
    for run in runs:
        yield _Cue(run[0].start, run[-1].end, segment.speaker, join_words(word.word for word in run))


def _starts_cue(cue: list[TimedWord], word: TimedWord) -> bool:
    """Return whether `word` follows a pause or a sentence, or would make the cue too long to read."""
    text = join_words(each.word for each in cue)
    if len(text) >= _MIN_SENTENCE_CHARACTERS and _SENTENCE_END.search(text):
        return True
    if word.start - cue[-1].end >= _PAUSE_SECONDS or word.end - cue[0].start > _MAX_CUE_SECONDS:
        return True
    return max(map(len, _two_lines(f"{text} {word.word}").split("\n"))) > _LINE_CHARACTERS


def _two_lines(text: str) -> str:
    """Break a text that is too long for one line at the space nearest to its middle."""
    spaces = [match.start() for match in re.finditer(" ", text)]
    if len(text) <= _LINE_CHARACTERS or not spaces:
        return text
    middle = min(spaces, key=lambda place: abs(2 * place + 1 - len(text)))
    return f"{text[:middle]}\n{text[middle + 1 :]}"


def _times(cue: _Cue, decimal_mark: str) -> str:
    start = round(1000 * cue.start)
    end = max(round(1000 * cue.end), start + 1)
    return f"{_clock(start, decimal_mark)} --> {_clock(end, decimal_mark)}"


def _clock(milliseconds: int, decimal_mark: str) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}{decimal_mark}{fraction:03d}"
