"""Transcripts with times. Each format is a module whose `read(path, reading)` returns a `Transcript`."""

from __future__ import annotations

import os
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.files import uncompressed_name
from shard_tools.sources.listing import Reading
from shard_tools.sources.timed import chat, elan, lines, segments, stm, subtitles, textgrid
from shard_tools.sources.timed.cue import Transcript

# If a recording has transcripts in several formats, the first of these is used.
FORMATS = {".stm": stm, ".eaf": elan, ".textgrid": textgrid, ".cha": chat, ".vtt": subtitles, ".srt": subtitles}
# Files with these extensions may also hold something else, so their modules have `recognise(path)`.
SHARED_FORMATS = {".txt": lines, ".lab": lines, ".wrd": lines, ".tsv": lines, ".json": segments, ".jsonl": segments}


def suffix_of(path: Path) -> str:
    return os.path.splitext(uncompressed_name(path.name))[1].lower()


def is_timed(path: Path) -> bool:
    suffix = suffix_of(path)
    try:
        return suffix in FORMATS or (suffix in SHARED_FORMATS and SHARED_FORMATS[suffix].recognise(path))
    except InputError:  # the file is then read as plain text, which reports the fault
        return False


def read_transcript(path: Path, reading: Reading) -> Transcript:
    try:
        transcript: Transcript = (FORMATS | SHARED_FORMATS)[suffix_of(path)].read(path, reading)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    return transcript
