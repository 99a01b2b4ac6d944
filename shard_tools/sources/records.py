"""Sources that describe each utterance by named fields: rows of a table, JSON objects, files in a folder."""

from __future__ import annotations

import json
import math
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from shard_tools.audio.channels import side_name
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.sources.splits import split_named, split_of_folder
from shard_tools.text import Line

_MAX_SPEAKERS_AT_ONCE = 100
_SPEAKER_IN_PATH = re.compile(
    r"/(?:(\d+)/(\d+)/\1[-_]\2[-_][\d_]+"  # LibriSpeech, LibriTTS and MLS
    r"|([ps]\d+)/\3_\d+(?:_mic\d)?"  # VCTK
    r"|(?i:dr\d/([fm][a-z]{3}\d)/s[aix]\d+))\.\w+$"  # TIMIT
)


class Record(NamedTuple):
    """An utterance as its source describes it, before missing ids and speakers are filled in.

    For audio inside another file, `member` says where it is stored, and `audio` only gives the recording its name.
    """

    line: Line
    audio: str
    text: str | None = None
    speaker: str | None = None
    id: str | None = None
    span: tuple[float, float] | None = None
    channel: int | None = None
    member: File | None = None
    may_share_span: bool = False  # in a timed transcript, two people can speak at the very same time
    has_local_speaker: bool = False  # whether `speaker` is a label that holds only within the recording
    split: str | None = None  # if None, the names of the record's table and folders may still tell it

    @property
    def file(self) -> File:
        return self.member or File(self.audio)


def add_records(listing: Listing, records: Iterable[Record], root: Path) -> None:
    """Add an entry for each record.

    A recording is named after its file. If two files have the same name, all recordings are named by their path from
    `root` instead. That is known only after the last record, so the records wait in a temporary file.
    """
    paths, unique = DiskTable(), True
    first_channels, two_sided = DiskTable(), DiskTable()
    with tempfile.TemporaryFile("w+") as waiting:
        for record in records:
            stem, path = Path(record.audio).stem, os.path.normpath(record.audio)
            unique = unique and (paths.add(stem, path) or paths.get(stem) == path)
            if record.channel is not None:
                first_channels.add(record.audio, record.channel)
                if first_channels.get(record.audio) != record.channel:
                    two_sided.add(record.audio)
            print(json.dumps([str(record.line.path), record.line.number, *record[1:]]), file=waiting)
        waiting.seek(0)
        for file, number, *values in map(json.loads, waiting):
            record = Record(Line(Path(file), number, ""), *values)
            record = record._replace(member=record.member and File(*record.member))
            name = os.path.basename(record.audio) if unique else os.path.relpath(record.audio, root)
            recording = side = plain_name(os.path.splitext(name)[0])
            if record.channel is not None and record.audio in two_sided:
                side = side_name(recording, record.channel)
            _add(listing, record, recording, side, root)


def _add(listing: Listing, record: Record, recording: str, side: str, root: Path) -> None:
    """Add a record's entry. `side` is the recording's name, with the channel's letter if several channels are used."""
    key = first_key = record.id or (side if record.span is None else segment_id(side, *record.span))
    repeats = 1
    while record.may_share_span and key in listing and repeats < _MAX_SPEAKERS_AT_ONCE:
        repeats += 1
        key = f"{first_key}-{repeats}"
    speaker = record.speaker or _speaker_in_path(record.audio)
    if record.speaker and record.has_local_speaker:
        speaker = f"{recording}-{record.speaker}"
    if speaker is None and listing.reading.folder_speakers:
        speaker = plain_name(next(iter(Path(os.path.relpath(record.audio, root)).parts[:-1]), ""))
    entry = Entry(key, speaker or recording, record.text, recording, record.file, record.span, record.channel)
    try:
        listing.add(entry, record.line, record.split or _split_by_names(record, root))
    except InputError as error:
        if record.id and record.id in listing:
            raise InputError(f"{error}. To name utterances after their audio instead, add --column id=") from None
        raise


def _speaker_in_path(audio: str) -> str | None:
    match = _SPEAKER_IN_PATH.search(audio)
    return match and (match[1] or match[3] or match[4])


def _split_by_names(record: Record, root: Path) -> str | None:
    """Return the split in the name of a record's table or list, or else in its folders. `test.wav` names no split."""
    (table_folder, table), (audio_folder, audio) = os.path.split(record.line.path), os.path.split(record.audio)
    is_named_after_audio = table.partition(".")[0].casefold() == audio.partition(".")[0].casefold()
    own_split = None if is_named_after_audio else split_named(table)
    return own_split or split_of_folder(audio_folder, root) or split_of_folder(table_folder, root)


def plain_name(name: str) -> str:
    """Turn a file name into an id that is valid Unicode and has no white space, as Kaldi's files require."""
    return re.sub(r"\s", "_", os.fsencode(name).decode(errors="backslashreplace"))


def segment_id(recording: str, start: float, end: float) -> str:
    """Return the id `RECORDING-START-END`, with the times in hundredths of a second."""
    return f"{recording}-{round(100 * start):08d}-" + (f"{round(100 * end):08d}" if end < math.inf else "end")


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
