"""A Kaldi data directory: wav.scp, and optionally text, utt2spk and segments."""

import math
import os
import unicodedata
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.listing import Command, Entry, Listing, Skipped
from shard_tools.text import Line, read_table, split_words


def recognise(folder: Path) -> bool:
    return _find(folder, "wav.scp") is not None


def read(folder: Path, encoding: str | None) -> Listing:
    def table(name: str) -> dict[str, Line]:
        path = _find(folder, name)
        lines = read_table(path, encoding) if path else {}
        if path and not lines and name == "segments":
            raise InputError(f"{path} is empty. Remove it if each recording is one utterance")
        return lines

    recordings = {key: _audio(line, folder) for key, line in table("wav.scp").items()}
    texts = {key: " ".join(split_words(line.text)) for key, line in table("text").items()}
    speakers = {key: _speaker(line) for key, line in table("utt2spk").items()}
    segments: dict[str, tuple[str, tuple[float, float] | None]] = {
        key: _segment(line) for key, line in table("segments").items()
    } or {key: (key, None) for key in recordings}

    entries, skipped = [], [Skipped(key, "has text but no audio") for key in texts if key not in segments]
    for key, (recording, span) in segments.items():
        if recording in recordings:
            speaker = speakers.get(key, recording)
            entries.append(Entry(key, speaker, texts.get(key), recording, recordings[recording], span))
        else:
            skipped.append(Skipped(key, f"its recording {recording!r} is not in wav.scp"))
    return Listing(entries, skipped)


def _find(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)


def _audio(line: Line, folder: Path) -> Path | Command:
    if not line.text:
        raise line.error("expected an id and then an audio file")
    if line.text.endswith("|"):
        return Command(line.text[:-1].strip(), Path.cwd())
    spellings = (
        line.text,
        line.text.strip("\"'").replace("\\", "/"),
        unicodedata.normalize("NFC", line.text),
        unicodedata.normalize("NFD", line.text),
    )
    # os.path, because pathlib raises on an over-long name and on an unknown ~user.
    candidates = (
        base / os.path.expanduser(spelling)  # noqa: PTH111
        for spelling in spellings
        for base in (folder, folder.parent, Path.cwd())
    )
    return next((path for path in candidates if os.path.isfile(path)), folder / line.text)  # noqa: PTH113


def _speaker(line: Line) -> str:
    if len(line.text.split()) != 1:
        raise line.error("expected an utterance id and then one speaker id")
    return line.text


def _segment(line: Line) -> tuple[str, tuple[float, float]]:
    try:
        recording, *times = line.text.split()
        start, end = (float(time.replace(",", ".")) for time in times)
    except ValueError:
        raise line.error("expected an utterance id, a recording id, and start and end in seconds") from None
    if end == -1:  # Kaldi's way to say "to the end"
        end = math.inf
    if not 0 <= start < end:
        raise line.error(f"a segment cannot run from {start} to {end} s")
    return recording, (start, end)
