"""Transcripts with times. Each format is a module whose `read(path, reading)` returns a `Transcript`."""

from __future__ import annotations

import os
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.files import uncompressed_name
from shard_tools.sources.listing import Reading
from shard_tools.sources.timed import audacity, elan, stm, subtitles, textgrid
from shard_tools.sources.timed.cue import Transcript

# If a recording has transcripts in several formats, the first of these is used.
FORMATS = {".stm": stm, ".eaf": elan, ".textgrid": textgrid, ".vtt": subtitles, ".srt": subtitles}


def suffix_of(path: Path) -> str:
    return os.path.splitext(uncompressed_name(path.name))[1].lower()


def is_timed(path: Path) -> bool:
    try:
        return suffix_of(path) in FORMATS or (suffix_of(path) in (".txt", ".lab") and audacity.recognise(path))
    except InputError:  # the file is then read as plain text, which reports the fault
        return False


def read_transcript(path: Path, reading: Reading) -> Transcript:
    try:
        transcript: Transcript = FORMATS.get(suffix_of(path), audacity).read(path, reading)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    return transcript
