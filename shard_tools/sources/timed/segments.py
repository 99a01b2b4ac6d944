"""JSON with a recording's timed segments, as Whisper's tools and sstream write it.

    {"segments": [{"start": 0.5, "end": 2, "text": "..."}]}              openai-whisper, faster-whisper, WhisperX
    {"transcription": [{"offsets": {"from": 500, "to": 2000}, ...}]}     whisper.cpp, in milliseconds
    {"chunks": [{"timestamp": [0.5, 2], "text": "..."}]}                 transformers
    {"recording": "talk", "segments": [{"id": "...", "status": ...}]}    sstream, with an object for each recording

The segments may also stand alone, in an array or one on each line. JSON that names audio files is a table.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from shard_tools.sources.files import is_audio
from shard_tools.sources.listing import Reading
from shard_tools.sources.measure import measure
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.tables.cells import is_number
from shard_tools.sources.tables.fields import candidates, match_fields
from shard_tools.sources.tables.jsonl import leading_object, read_objects
from shard_tools.sources.timed.cue import Cue, Transcript
from shard_tools.sources.timed.rolling import without_lingering
from shard_tools.sources.timed.tiers import are_single_words, join_words
from shard_tools.sources.timed.units import in_seconds
from shard_tools.text import Line

_LISTS = "speakers", "segments", "chunks", "transcription"  # insanely-fast-whisper repeats its chunks in `speakers`
_LABELS = "speaker", "language"
_WINDOW_SECONDS = 30

Item = dict[str, Any]


def recognise(path: Path) -> bool:
    item = leading_object(path, "latin-1")
    if not (segments := _segments_in(item)):
        return item.get("segments") == [] and "recording" in item
    if segments[0] is item:  # one such object describes a clip, and other text in it may be the name of its audio
        others = [value for key, value in item.items() if key not in _LABELS and isinstance(value, str)]
        is_nameless = all(is_number(value) or value == _parts(item)[2] for value in others)
        return is_nameless and not candidates("audio", item) and any(islice(read_objects(path, "latin-1"), 1, 2))
    named = {key: value for key, value in (item | segments[0]).items() if isinstance(value, str | dict)}
    has_file = any(is_audio(value) for key, value in named.items() if isinstance(value, str) and key != "text")
    return not has_file and set(candidates("audio", named)) <= {"recording"} & item.keys()


def read(path: Path, reading: Reading) -> Transcript:
    is_own_export = "recording" in leading_object(path, "latin-1")
    cues = _cues(path, reading.encoding)
    if is_own_export:
        return Transcript(cues, keeps_empty_cues=True)
    return Transcript(cues, fit=_fit, has_local_speakers=True)


def _segments_in(item: Item) -> list[Any]:
    lists = [*(item.get(name) for name in _LISTS), [item]]
    return next((found for found in lists if isinstance(found, list) and found and _parts(found[0])), [])


def _parts(segment: Any) -> tuple[Any, ...]:
    """Return the start, end and text of a segment, or nothing if it is no segment."""
    match segment:
        case {"text": str(text), "offsets": {"from": int(start), "to": int(end)}}:
            return start / 1000, end / 1000, text
        case {"text": str(text), "timestamp": [start, end]}:
            return start, math.inf if end is None else end, text  # transformers leaves the last end open
    match {field: segment[name] for field, name in match_fields(segment).items()} if isinstance(segment, dict) else {}:
        case {"text": str(text), "start": start, "end": end}:
            return start, end, text
        case {"text": str(text), "start": int(start) | float(start), "duration": int(length) | float(length)}:
            return start, start + length, text
    return ()


def _cues(path: Path, encoding: str | None) -> Iterator[Cue]:
    for line, item in read_objects(path, encoding):
        for segment in item["segments"] if "recording" in item and item.get("segments") else _segments_in(item):
            if not (parts := _parts(segment)):
                raise line.error(f"expected a segment with `start`, `end` and `text`, not {str(segment)[:60]}")
            start, end = (parse_seconds(line, str(time)) for time in parts[:2])
            speaker = segment.get("speaker")
            cue = Cue(line, start, end, parts[2].strip(), None if speaker is None else str(speaker))
            yield _exported(line, cue, segment, str(item["recording"])) if "recording" in item else cue


def _exported(line: Line, cue: Cue, segment: Item, recording: str) -> Cue:
    """Add what sstream's export knows. Words whose status is a fault must not come back as a transcript."""
    key, channel = segment.get("id"), segment.get("channel")
    if not isinstance(channel, int | None):
        raise line.error(f"expected a channel's number or null, not {str(channel)[:40]!r}")
    text = cue.text if segment.get("status", "ok") == "ok" else None
    return cue._replace(text=text, channel=channel, recording=recording, id=key if isinstance(key, str) else None)


def _fit(cues: list[Cue], audio: Path) -> list[Cue]:
    """Join single words, and end the last segment with the audio: Whisper may run on to the end of its window."""
    last, measures = cues[-1], measure(audio)
    if measures and measures.seconds + _WINDOW_SECONDS < last.end < math.inf and cues[0].end > measures.seconds:
        cues = in_seconds(cues, measures, "s")
    elif measures and last.start < measures.seconds < last.end <= measures.seconds + _WINDOW_SECONDS:
        cues = [*cues[:-1], last._replace(end=measures.seconds)]
    return join_words(cues) if are_single_words(cues) else without_lingering(cues)
