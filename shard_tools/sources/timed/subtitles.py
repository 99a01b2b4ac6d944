"""SRT and WebVTT subtitles. The text keeps tags such as `<laugh>`, which are not markup of these formats.

pysubs2 would add WebVTT's comments and cue names to the speech, and drop a last line that is a number.
"""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from pathlib import Path

from shard_tools.sources.listing import Reading
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.timed.cue import MAX_TRANSCRIPT_CHARACTERS, Cue, Transcript
from shard_tools.sources.timed.rolling import Caption, said_once
from shard_tools.text import MAX_LINE_CHARACTERS, Line, read_lines

_TIME = r"(?:\d{1,4}:)?\d{1,4}:\d{1,2}(?:[.,]\d{1,9})?"
_TIMING = re.compile(rf"({_TIME})\s*[-–—]{{1,3}} ?>\s*({_TIME})(?:\s.*)?")
_BROKEN_TIMING = re.compile(r"-?\d+:\d.{0,30}-->|-->\s*\d+:\d")
_OTHER_BLOCK = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)(\s|$)")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]*)>", re.IGNORECASE)
DIARISED = re.compile(r"\[(SPEAKER_\d+)\]:")  # how WhisperX starts a line
_WORD_TIME = re.compile(rf"<{_TIME}>")
_NEW_LINE = re.compile(r"<br ?/?>|\\N")
_BREAK = re.compile(r"<br ?/?>|\\[Nh]")
_MARKUP = re.compile(
    rf"<rt>[^<]*|</?(?:[bcisuv]|em|strong|font|span|lang|ruby|rt)(?:[.\s][^<>]*)?>|<{_TIME}>|\{{(?:\\[^{{}}]*|/?[biu])\}}",
    re.IGNORECASE,
)
_ENTITY = re.compile(r"&#?\w{1,10};")


def read(path: Path, reading: Reading) -> Transcript:
    return Transcript(said_once(list(_captions(path, reading.encoding))))


def _captions(path: Path, encoding: str | None) -> Iterator[Caption]:
    size = 0
    for timing, match, lines in _blocks(path, encoding):
        texts = [line.text for line in lines]
        whole = " ".join(texts)
        if (size := size + len(timing.text) + len(whole)) > MAX_TRANSCRIPT_CHARACTERS:
            raise timing.error(f"the file is past the limit of {MAX_TRANSCRIPT_CHARACTERS:,} characters: split it")
        voices = {_plain(voice) for text in texts for voice in _VOICE.findall(text)}
        voices |= {f"{path.name.partition('.')[0]}-{label}" for label in DIARISED.findall(whole)}
        start, end = (parse_seconds(timing, time) for time in match.groups())
        cue = Cue(timing, start, end, _plain(whole), voices.pop() or None if len(voices) == 1 else None)
        shown = [plain for text in texts for part in _NEW_LINE.split(text) if (plain := _plain(part))]
        yield Caption(cue, shown, [bool(_WORD_TIME.search(text)) for text in texts], whole.find("<u>"))


def _blocks(path: Path, encoding: str | None) -> Iterator[tuple[Line, re.Match[str], list[Line]]]:
    """Yield the timing line of each cue with its match, and the lines of the cue's text."""
    timing: tuple[Line, re.Match[str]] | None = None
    lines: list[Line] = []
    is_webvtt, is_empty, size = ".vtt" in path.name.lower(), True, 0
    for line in read_lines(path, encoding):
        if is_empty and line.text.startswith("WEBVTT"):
            is_webvtt = True
        is_empty = False
        if match := _TIMING.fullmatch(line.text):
            if timing:
                yield *timing, _text_lines(timing[0], lines, line, is_webvtt)
            timing, lines, size = (line, match), [], 0
        elif _BROKEN_TIMING.match(line.text):
            raise line.error("expected two times, as in 00:00:01,000 --> 00:00:02,500")
        elif (size := size + len(line.text)) > MAX_LINE_CHARACTERS:
            raise line.error(f"the text of a cue is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        else:
            lines.append(line)
    if timing:
        yield *timing, _text_lines(timing[0], lines, None, is_webvtt)
    elif lines and not lines[0].text.startswith("WEBVTT"):
        raise lines[0].error("expected subtitles, with lines such as 00:00:01,000 --> 00:00:02,500")


def _text_lines(timing: Line, lines: list[Line], next_timing: Line | None, is_webvtt: bool) -> list[Line]:
    """Of the lines between two timing lines, drop the next cue's number or name, and WebVTT's comments."""
    starts_block = [line.number > before.number + 1 for before, line in zip([timing, *lines], lines, strict=False)]
    if lines and next_timing:
        is_adjacent, is_number = lines[-1].number + 1 == next_timing.number, lines[-1].text.isdecimal()
        is_name = starts_block[-1] and is_adjacent
        if is_name or (is_number and len(lines) > 1 and (starts_block[-1] or is_adjacent)):
            lines = lines[:-1]
    for position, line in enumerate(lines):
        if is_webvtt and starts_block[position] and _OTHER_BLOCK.match(line.text):
            return lines[:position]
    return lines


def _plain(text: str) -> str:
    text = _MARKUP.sub("", _BREAK.sub(" ", DIARISED.sub("", text)))
    text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
    return " ".join(re.sub("[\u200e\u200f\u202a-\u202e]", "", text).split())
