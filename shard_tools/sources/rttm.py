"""NIST's RTTM files, which say who speaks when: `SPEAKER RECORDING CHANNEL START SECONDS <NA> <NA> NAME ...`."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources.files import beside, has_suffix, uncompressed_name, walk
from shard_tools.sources.listing import File, Listing
from shard_tools.sources.records import parse_seconds, plain_name
from shard_tools.sources.turns import Turn, with_turns
from shard_tools.text import read_lines

SUFFIX = ".rttm"
# Such labels mean other people in another recording.
_LOCAL_LABEL = re.compile(r"(speaker|spk|spkr|s)?[_-]?(\d{1,3}|[a-z])", re.IGNORECASE)
_OTHER_TYPES = {
    "SPKR-INFO",
    "LEXEME",
    "NON-LEX",
    "NON-SPEECH",
    "SEGMENT",
    "NOSCORE",
    "NO_RT_METADATA",
    "FILLER",
    "EDIT",
}
_OTHER_TYPES |= {"IP", "SU", "CB", "A/P"}


def apply_rttm(listing: Listing, source: Path) -> Listing:
    """Cut a listing's recordings at the turns in the RTTM files that the user named, or else in any near the audio."""
    given, turns = listing.reading.rttm, DiskTable()
    files = list(dict.fromkeys(map(os.path.realpath, _nearby(listing, source) if given is None else _named(given))))
    if not files:
        return listing
    for file in map(Path, files):
        recordings = read_rttm(file, listing.reading.encoding)
        for name, own in recordings.items():
            # A file of one recording is also known by its own name, since many programs write a placeholder inside.
            stem = _folded(uncompressed_name(file.name)[: -len(SUFFIX)])
            turns.add(f"{_folded(name)}\0{file}", [str(file), name, own])
            if len(recordings) == 1:
                turns.add(f"file\0{stem}\0{file}", [str(file), name, own])
    used = set[tuple[str, str]]()

    @lru_cache(maxsize=64)
    def turns_of(recording: str, audio: str) -> list[Turn] | None:
        names = dict.fromkeys(map(_folded, [recording, Path(audio).stem, Path(audio).name]))
        for prefix in *(f"file\0{name}\0" for name in names), *(f"{name}\0" for name in names):
            if found := _nearest([each for _, each in turns.items(prefix)], audio):
                used.add((found[0], found[1]))
                return [_with_speaker_of(recording, Turn(*turn)) for turn in found[2]]
        return None

    cut = with_turns(listing, lambda entry: turns_of(entry.recording, getattr(entry.audio, "path", "")))
    unused = sorted({(file, name) for _, (file, name, _) in turns.items()} - used)
    if given and not used:
        raise InputError(
            f"{files[0]} has turns for no recording of the source" + (f": it names {unused[0][1]}" if unused else "")
        )
    if unused:
        cut.notes.append(f"{len(unused):,} recordings of the RTTM files are not in the source, such as {unused[0][1]}.")
    return cut


def read_rttm(path: Path, encoding: str | None) -> dict[str, list[Turn]]:
    """Return each recording's turns in order. Channels are kept only for a recording that has several."""
    recordings: dict[str, set[Turn]] = {}
    for line in read_lines(path, encoding):
        kind, *fields = line.text.split()
        if line.text.startswith((";", "#")) or kind.upper() in _OTHER_TYPES:
            continue
        if kind.upper() != "SPEAKER" or len(fields) < 7:
            raise line.error("expected SPEAKER RECORDING CHANNEL START SECONDS <NA> <NA> NAME")
        # A name with spaces is found by the fields that follow it.
        at = next((n for n in range(4, len(fields) - 2) if fields[n] == fields[n + 1] == "<NA>"), 4)
        name, (channel, *times) = " ".join(fields[: at - 3]), fields[at - 3 : at]
        speaker = " ".join([fields[at + 2], *takewhile(_is_part_of_a_name, fields[at + 3 :])])
        start, seconds = (parse_seconds(line, each) for each in times)
        if not (0 <= start < math.inf and 0 <= seconds < math.inf):
            raise line.error(f"a turn cannot start at {start} s and last {seconds} s")
        number = int(channel) if channel.isdecimal() else "AB".find(channel.upper()) + 1
        recordings.setdefault(name, set()).add(Turn(start, round(start + seconds, 6), speaker, number))
    return {name: _with_channels_from_zero(sorted(turns)) for name, turns in recordings.items()}


def _is_part_of_a_name(field: str) -> bool:
    return field != "<NA>" and not re.fullmatch(r"[\d.,]+", field)


def _with_channels_from_zero(turns: list[Turn]) -> list[Turn]:
    channels = {turn.channel or 0 for turn in turns}
    lowest = min(*channels, 1)
    return [turn._replace(channel=(turn.channel or 0) - lowest if len(channels) > 1 else None) for turn in turns]


def _with_speaker_of(recording: str, turn: Turn) -> Turn:
    return turn._replace(speaker=f"{recording}-{turn.speaker}") if _LOCAL_LABEL.fullmatch(turn.speaker) else turn


def _nearest(candidates: list[Any], audio: str) -> Any:
    """Of several files that have a recording of this name, take the one whose folder is closest to the audio's."""
    shared = [len(os.path.commonpath([file, os.path.realpath(audio)])) for file, *_ in candidates]
    closest = [each for each, length in zip(candidates, shared, strict=True) if length == max(shared)]
    if any(each[2] != closest[0][2] for each in closest):
        raise InputError(f"{closest[0][0]} and {closest[1][0]} both have turns for {audio}: name one with --rttm")
    return closest[0] if closest else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", plain_name(name)).casefold()


def _named(paths: Sequence[Path]) -> Iterator[str]:
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        yield from (file for file in walk(path) if has_suffix(file, [SUFFIX])) if path.is_dir() else [str(path)]


def _nearby(listing: Listing, source: Path) -> Iterator[str]:
    """Yield the RTTM files below a source that is a folder, and those in the folders of a source's file and audio."""
    if source.is_dir():
        yield from (file for file in walk(source, strict=False) if has_suffix(file, [SUFFIX]))
    folders = DiskTable()
    for path in chain([str(source)], (entry.audio.path for entry in listing if isinstance(entry.audio, File))):
        if folders.add(folder := os.path.dirname(path)) and not (source.is_dir() and path == str(source)):
            with suppress(OSError, ValueError):
                yield from map(str, beside(Path(folder), [SUFFIX]))
