"""A Kaldi data directory: wav.scp or feats.scp, and optionally text, utt2spk and segments."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from shard_tools.disk_table import LineTable
from shard_tools.errors import InputError
from shard_tools.sources.files import find_file, has_suffix
from shard_tools.sources.listing import Audio, Command, Entry, File, Listing, Matrix
from shard_tools.sources.records import check_span, parse_seconds
from shard_tools.text import Line

_MATRIX = re.compile(r"(.+?)(?::(\d{1,18}))?(?:\[([\d:,]+)\])?")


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

    for key, line, recording, span in _utterances(scp, segments, has_features):
        if (scp_line := scp.get(key if has_features else recording)) is None:
            listing.skip(key, f"its recording {recording!r} is not in {script.name}")
            continue
        text, speaker = texts.get(key), speakers.get(key)
        audio = _matrix(scp_line) if has_features else _audio(scp_line)
        entry = Entry(key, speaker.text if speaker else recording, text and text.text, recording, audio, span)
        listing.add(entry, line)
    listed = scp if has_features or not segments else segments
    for key, _ in texts.items():
        if listed.get(key) is None:
            listing.skip(key, "has text but no audio")


def _utterances(
    scp: LineTable, segments: LineTable, has_features: bool
) -> Iterator[tuple[str, Line, str, tuple[float, float] | None]]:
    """Yield each utterance's id, line, recording id and span in seconds.

    Features are already cut into utterances, so for them `segments` only says where each utterance came from.
    """
    for key, line in (segments if segments and not has_features else scp).items():
        if (segment := segments.get(key)) is None:
            yield key, line, key, None
            continue
        if len(fields := segment.text.split()) != 3:
            raise segment.error("expected an utterance id, a recording id, and start and end in seconds")
        yield key, line, fields[0], check_span(segment, *(parse_seconds(segment, time) for time in fields[1:]))


def _find_scp(path: Path) -> Path | None:
    if path.is_file():
        return path if has_suffix(path.name, [".scp"]) else None
    return _find(path, "wav.scp") or _find(path, "feats.scp")


def _find(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)


def _audio(line: Line) -> Audio:
    if not line.text:
        raise line.error("expected an id and then an audio file")
    if line.text.endswith("|"):
        return Command(line.text[:-1].strip(), str(Path.cwd()))
    return File(find_file(line.text, line.path.parent))


def _matrix(line: Line) -> Matrix:
    if line.text.endswith("|") or not (match := _MATRIX.fullmatch(line.text)):
        raise line.error("expected an id and then ARCHIVE:OFFSET. Commands are not run for features")
    return Matrix(find_file(match[1], line.path.parent), int(match[2] or 0), match[3] or "")
