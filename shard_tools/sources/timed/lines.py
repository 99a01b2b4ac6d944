"""Text files whose lines start with two times.

0.500000<tab>1.500000<tab>good day       Audacity's labels, in seconds
7.38 8.78 A: good day                    Fisher and CallHome, in seconds, with the side of the call
0 46797 Good day.                        TIMIT, in samples. Its .WRD files have a word on each line
[00:00.000 --> 00:01.500]  Good day.     what Whisper's tools print
500<tab>1500<tab>Good day.               Whisper's TSV, in milliseconds, below the header `start end text`
sw2001A-0001 0.977 11.561 good day       Switchboard, with a key first. IEMOCAP has `KEY [0.977-11.561]: good day`
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from shard_tools.audio.channels import parse_channel
from shard_tools.sources.files import has_suffix
from shard_tools.sources.listing import Reading
from shard_tools.sources.measure import Measures, is_mono, measure
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.timed.cue import Cue, Transcript
from shard_tools.sources.timed.units import in_seconds
from shard_tools.text import Line, read_lines

_TIME = r"(?:\d+:){0,2}\d+(?:[.,]\d+)?"
_LINE = re.compile(rf"\[?({_TIME})s?\s+(?:--?>\s+)?({_TIME})s?\]?(?:\s+(?:(([AB])\d?):(?:\s+|$))?(.*))?")
_SURELY_TIMED = re.compile(
    rf"({_TIME}\t{_TIME}|\d+[.,]\d{{3,}}\s+\d+[.,]\d{{3,}}|{_TIME}\s+{_TIME}\s+[AB]\d?:|\[\S+ --?> \S+\])(\s|$)"
)
_KEYED = re.compile(r"[^\W\d]\S*\d\S*\s+\[?(\d+\.\d{3,})(?:\s+|-)(\d+\.\d{3,})\]?:?(?:\s+|$)(.*)")
_HEADER = re.compile(r"start\s+end\s+text", re.IGNORECASE)
_COMMENTS = "#", "\\"  # Audacity puts the frequencies of a label below it, after a backslash
_PROBED_LINES = 20
_LEAST_SAMPLES = 1000
_PER_SECOND = {"s": 1, "ms": 1000, "samples": 16000}
_SLACK_SECONDS = 0.1


def recognise(path: Path) -> bool:
    """Return whether a file's lines start with times, and not with spoken numbers. Latin-1 reads digits in any file."""
    lines = (line for line in read_lines(path, "latin-1") if not line.text.startswith(_COMMENTS))
    first = list(islice(lines, _PROBED_LINES))
    if first and (_is_header(first[0]) or has_suffix(path.name, [".tsv"])):
        return _is_header(first[0])  # any other TSV file is a table
    if first and (_SURELY_TIMED.match(first[0].text) or _KEYED.fullmatch(first[0].text)):
        return True
    if not first or not all(_LINE.fullmatch(line.text) for line in first):
        return False
    cues = list(islice(_cues(path, "latin-1"), _PROBED_LINES))
    if not all(cue.start <= cue.end for cue in cues) or not any(any(map(str.isalpha, cue.text or "")) for cue in cues):
        return False
    if _has_whole_times(cues):
        may_be_spoken = len(cues) == 1 and cues[0].start > 0  # as in "1000 3000 and 5000 men"
        return cues[-1].end - cues[0].start >= _LEAST_SAMPLES * (8 if may_be_spoken else 1)
    return len(cues) > 1 or cues[0].start == 0


def read(path: Path, reading: Reading) -> Transcript:
    return Transcript(_cues(path, reading.encoding), fit=_fit, has_local_speakers=True)


def _cues(path: Path, encoding: str | None) -> Iterator[Cue]:
    for line in read_lines(path, encoding):
        if match := _LINE.fullmatch(line.text):
            start, end, speaker, side, text = match.groups()
            channel = parse_channel(side, 0) if side else None
            yield Cue(line, parse_seconds(line, start), parse_seconds(line, end), text or "", speaker, channel)
        elif match := _KEYED.fullmatch(line.text):
            yield Cue(line, parse_seconds(line, match[1]), parse_seconds(line, match[2]), match[3])
        elif not line.text.startswith(_COMMENTS) and not _is_header(line):
            raise line.error("expected a label: its start and end, and then its text")


def _fit(cues: list[Cue], audio: Path) -> list[Cue]:
    """Bring the times to seconds. In a recording with one channel, A and B are only speakers."""
    if any(cue.channel is not None for cue in cues) and is_mono(audio):
        cues = [cue._replace(channel=None) for cue in cues]
    if not _has_whole_times(cues):
        return cues
    suffix = cues[0].line.path.suffix.lower()
    if suffix == ".wrd":
        cues = [cues[0]._replace(end=cues[-1].end, text=" ".join(cue.text or "" for cue in cues))]
    usual_unit = "ms" if suffix == ".tsv" else "samples" if cues[-1].end >= _LEAST_SAMPLES else "s"
    if (measures := measure(audio)) is None:  # a bucket's audio is not here yet
        measures = Measures(cues[-1].end / _PER_SECOND[usual_unit], _PER_SECOND["samples"])
    if usual_unit == "samples" and len(cues) == 1 and cues[0].start == 0:
        rates = measures.sample_rate, _PER_SECOND["samples"]  # the audio may have been resampled since
        if any(abs(cues[0].end / rate - measures.seconds) < _SLACK_SECONDS for rate in rates):
            return [cues[0]._replace(end=math.inf)]
    return in_seconds(cues, measures, usual_unit)


def _is_header(line: Line) -> bool:
    return bool(_HEADER.fullmatch(line.text))


def _has_whole_times(cues: list[Cue]) -> bool:
    return all(re.match(r"\d+\s+\d+(\s|$)", cue.line.text) for cue in cues)
