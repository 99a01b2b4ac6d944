"""A Kaldi data directory: wav.scp or feats.scp, and optionally text, utt2spk, segments and reco2file_and_channel."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from shard_tools.audio.channels import parse_channel
from shard_tools.disk_table import DiskTable, LineTable
from shard_tools.errors import InputError
from shard_tools.sources.files import find_file, has_suffix
from shard_tools.sources.listing import Audio, Command, Entry, File, Listing, Matrix
from shard_tools.sources.records import check_span, parse_seconds
from shard_tools.text import Line

_MATRIX = re.compile(r"(.+?)(?::(\d{1,18}))?(?:\[([\d:,]+)\])?")
_IN_ARCHIVE = re.compile(r"(.+):(\d{1,18})")


class _Segment(NamedTuple):
    """An utterance's place in its recording. `line` is where the utterance is listed."""

    id: str
    line: Line
    recording: str
    span: tuple[float, float] | None = None
    channel: int | None = None


def recognise(path: Path) -> bool:
    return _find_scp(path) is not None


def read(path: Path, listing: Listing) -> None:
    script = _find_scp(path)
    assert script is not None
    folder = script.parent
    encoding = listing.reading.encoding
    has_features = script.name.startswith("feats")
    scp = LineTable(script, encoding)
    texts, speakers = (LineTable(_find(folder, name), encoding) for name in ("text", "utt2spk"))
    segments = LineTable(_find(folder, "segments"), encoding)
    if _find(folder, "segments") and not segments:
        raise InputError(f"{folder / 'segments'} is empty. Remove it if each recording is one utterance")
    for _, line in speakers.items():
        if len(line.text.split()) != 1:
            raise line.error("expected an utterance id and then one speaker id")

    sides = _read_sides(_find(folder, "reco2file_and_channel"), encoding)
    ids, speaker_names = (LineTable(_find(folder, name), encoding) for name in ("utt2name", "spk2name"))

    for key, line, recording, span, channel in _utterances(scp, segments, has_features):
        if (scp_line := scp.get(key if has_features else recording)) is None:
            listing.skip(key, f"its recording {recording!r} is not in {script.name}")
            continue
        if (audio := _matrix(scp_line) if has_features else _audio(scp_line)) is None:
            listing.skip(key, f"{scp_line.place}: no audio file starts at {scp_line.text}")
            continue
        text, speaker_line = texts.get(key), speakers.get(key)
        speaker = speaker_line.text if speaker_line else recording
        # A segment's own channel picks from the audio in wav.scp, which may already be one side of the call.
        if (side := sides.get(recording)) and channel in (None, side[1]):
            recording, channel = side
        name, speaker = _original(key, ids), _original(speaker, speaker_names)
        recording = name if recording == key else recording
        listing.add(Entry(name, speaker, text and text.text, recording, audio, span, channel), line)
    listed = scp if has_features or not segments else segments
    for key, _ in texts.items():
        if listed.get(key) is None:
            listing.skip(key, "has text but no audio")


def _original(key: str, names: LineTable) -> str:
    """Return the name that an export had to change into `key`. The export lists such names as JSON strings."""
    line = names.get(key)
    try:
        return str(json.loads(line.text)) if line and line.text.startswith('"') else key
    except ValueError:
        return key


def _utterances(scp: LineTable, segments: LineTable, has_features: bool) -> Iterator[_Segment]:
    """Yield each utterance with its recording, and with the span in seconds and the channel that `segments` gives.

    Features are already cut into utterances, so for them `segments` only says where each utterance came from.
    """
    for key, line in (segments if segments and not has_features else scp).items():
        if (segment := segments.get(key)) is None:
            yield _Segment(key, line, key)
            continue
        if len(fields := segment.text.split()) not in (3, 4):
            raise segment.error("expected an utterance id, a recording id, start and end in seconds, and any channel")
        span = check_span(segment, *(parse_seconds(segment, time) for time in fields[1:3]))
        channel = None if fields[3:] in ([], ["-1"]) else _channel(segment, fields[3], first=0)
        yield _Segment(key, line, fields[0], span, channel)


def _read_sides(path: Path | None, encoding: str | None) -> DiskTable:
    """Read reco2file_and_channel into a table from a recording id to [the name of its file, its channel]."""
    lines, sides = LineTable(path, encoding), DiskTable()
    first = 0 if any(line.text.split()[-1:] == ["0"] for _, line in lines.items()) else 1
    for recording, line in lines.items():
        if len(fields := line.text.split()) != 2:
            raise line.error("expected a recording id, the name of its file, and a channel such as A or B")
        sides.add(recording, [fields[0], _channel(line, fields[1], first)])
    return sides


def _channel(line: Line, label: str, first: int) -> int:
    if (channel := parse_channel(label, first)) is None:
        raise line.error(f"expected a channel such as A, B, {first} or {first + 1}, not {label[:40]!r}")
    return channel


def _find_scp(path: Path) -> Path | None:
    if path.is_file():
        return path if has_suffix(path.name, [".scp"]) else None
    return _find(path, "wav.scp") or _find(path, "feats.scp")


def _find(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)


def _audio(line: Line) -> Audio | None:
    """Return the audio that a line of wav.scp names, or None if it points into an archive where no audio starts."""
    if not line.text:
        raise line.error("expected an id and then an audio file")
    if line.text.endswith("|"):
        return Command(line.text[:-1].strip(), str(Path.cwd()))
    path = find_file(line.text, line.path.parent)
    if (match := _IN_ARCHIVE.fullmatch(line.text)) and not os.path.isfile(path):
        return _archive_member(find_file(match[1], line.path.parent), int(match[2]))
    return File(path)


def _archive_member(path: str, offset: int) -> File | None:
    """Find the extent of the audio at `offset`: a WAV file as Kaldi writes it, or any format as kaldiio does."""
    try:
        if not os.path.isfile(path):
            return File(path)
        with open(path, "rb") as archive:
            left = archive.seek(0, os.SEEK_END) - offset
            archive.seek(offset)
            head = archive.read(16)
    except OSError:
        return File(path)  # packing reports why it cannot be read
    if head.startswith((b"RIFF", b"RIFX")):
        size = int.from_bytes(head[4:8], "little" if head.startswith(b"RIFF") else "big")
        return File(path, offset, min(8 + size, left) if size else left)
    if head.startswith(b"AUDIO") and len(head) == 16:
        start = 6 + head[5]
        return File(path, offset + start, int.from_bytes(head[6:start], "little"))
    return None


def _matrix(line: Line) -> Matrix:
    if line.text.endswith("|") or not (match := _MATRIX.fullmatch(line.text)):
        raise line.error("expected an id and then ARCHIVE:OFFSET. Commands are not run for features")
    return Matrix(find_file(match[1], line.path.parent), int(match[2] or 0), match[3] or "")
