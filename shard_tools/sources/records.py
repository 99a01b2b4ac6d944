"""Sources that describe each utterance by named fields: rows of a table, JSON objects, files in a folder."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from shard_tools.disk_table import DiskTable
from shard_tools.sources.files import find_file
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.text import Line

# The names that each field may have, likeliest first. Letter case, spaces, `_` and `-` make no difference.
FIELDS = {
    "audio": "audio_filepath audio_path audio_file wav_filename wav_path file_path file_name path file audio wav",
    "text": "text sentence transcript transcription wrd words normalized_text",
    "speaker": "speaker speaker_id client_id spk_id spk",
    "id": "id utterance_id utt_id utt key",
    "start": "offset start start_time begin",
    "end": "end end_time stop",
    "duration": "duration",
}


class Record(NamedTuple):
    """An utterance as its source describes it, before missing ids and speakers are filled in."""

    line: Line
    audio: str
    text: str | None = None
    speaker: str | None = None
    id: str | None = None
    span: tuple[float, float] | None = None

    @classmethod
    def parse(cls, line: Line, fields: Mapping[str, Any]) -> Record:
        """Make a record from `fields`, which has the keys of `FIELDS`. An empty value counts as absent."""
        values = {key: text for key, value in fields.items() if value is not None and (text := str(value).strip())}
        if "audio" not in values:
            raise line.error(f"no audio file is named: expected a field such as {FIELDS['audio'].split()[0]} or path")
        audio = find_file(values["audio"], line.path.parent)
        return cls(line, audio, values.get("text"), values.get("speaker"), values.get("id"), _span(line, values))


def match_fields(names: Iterable[str]) -> dict[str, str]:
    """Map each key of `FIELDS` to the one of `names` that stands for it. Fields without a match are left out."""
    present = {_plain(name): name for name in names}
    found = {field: next(filter(None, map(present.get, aliases)), None) for field, aliases in _ALIASES.items()}
    return {field: name for field, name in found.items() if name}


def add_records(listing: Listing, records: Callable[[], Iterable[Record]], root: Path) -> None:
    """Add an entry for each record. `records` is called twice.

    A recording is named after its file. If two files have the same name, all recordings are named by their path from
    `root` instead.
    """
    paths = DiskTable()
    stems = ((Path(record.audio).stem, os.path.normpath(record.audio)) for record in records())
    unique = all(paths.add(stem, path) or paths.get(stem) == path for stem, path in stems)
    for line, audio, text, speaker, key, span in records():
        name = os.path.splitext(os.path.basename(audio) if unique else os.path.relpath(audio, root))[0]
        recording = plain_name(name)
        key = key or (recording if span is None else segment_id(recording, *span))
        if speaker is None and listing.reading.folder_speakers:
            speaker = plain_name(next(iter(Path(os.path.relpath(audio, root)).parts[:-1]), ""))
        listing.add(Entry(key, speaker or recording, text, recording, File(audio), span), line)


def plain_name(name: str) -> str:
    """Turn a file name into an id that is valid Unicode and has no white space, as Kaldi's files require."""
    return re.sub(r"\s", "_", os.fsencode(name).decode(errors="backslashreplace"))


def segment_id(recording: str, start: float, end: float) -> str:
    """Return the id `RECORDING-START-END`, with the times in hundredths of a second."""
    return f"{recording}-{round(100 * start):08d}-" + (f"{round(100 * end):08d}" if end < math.inf else "end")


def _span(line: Line, values: Mapping[str, str]) -> tuple[float, float] | None:
    """Return a record's start and end, or None for the whole file. A duration alone does not define a segment."""
    if "start" not in values and "end" not in values:
        return None
    start = parse_seconds(line, values.get("start", "0"))
    if "end" in values:
        return check_span(line, start, parse_seconds(line, values["end"]))
    return check_span(line, start, start + parse_seconds(line, values["duration"]) if "duration" in values else -1)


def parse_seconds(line: Line, text: str) -> float:
    """Parse a time given as `H:MM:SS.s`, or as seconds with a decimal point or comma."""
    try:
        return sum(float(part) * 60**n for n, part in enumerate(reversed(text.replace(",", ".").split(":", 2))))
    except ValueError:
        raise line.error(f"expected a time in seconds, not {text[:40]!r}") from None


def check_span(line: Line, start: float, end: float) -> tuple[float, float]:
    """Validate and return a segment's times. As in Kaldi, an end of -1 means the end of the recording."""
    end = math.inf if end == -1 else end
    if not 0 <= start < end:
        raise line.error(f"a segment cannot run from {start} to {end} s")
    return start, end


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.casefold())


_ALIASES = {field: [_plain(name) for name in names.split()] for field, names in FIELDS.items()}
