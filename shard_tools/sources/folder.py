"""A tree of audio files, or one such file. Transcripts are optional, and are looked for in this order:

one CSV, TSV or JSONL file at the top    any of the fields of `records.FIELDS`
NAME.txt or NAME.lab beside NAME.wav     the text
text, *.trans.txt                        lines of `NAME TEXT`, the latter as in LibriSpeech
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources import jsonl, table
from shard_tools.sources.files import beside, is_audio, walk
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import Record, add_records
from shard_tools.text import Line, duplicate_error, keyed_lines, read_lines

_LIBRISPEECH = re.compile(r"(?:^|/)(\d+)/(\d+)/\1-\2-\d+\.\w+$")
_SIDECARS = (".txt", ".lab", ".TXT", ".LAB")
_LISTS = re.compile(r"(/text|/transcripts\.txt|\.trans\.txt)(\.gz)?$")
_NOT_TRANSCRIPTS = re.compile(r"readme|licen[sc]e|copying|speakers|chapters|books", re.IGNORECASE)


def recognise(path: Path) -> bool:
    if path.is_file():
        return is_audio(path.name)
    return any(map(is_audio, walk(path))) or bool(beside(path, (*table.SUFFIXES, ".jsonl")))


def read(path: Path, listing: Listing) -> None:
    encoding = listing.reading.encoding
    if path.is_file():
        add_records(listing, lambda: [_record(str(path), _sidecar_text(str(path), encoding))], path.parent)
        return
    manifest_records = _manifest_records(path, listing)
    texts, stems, listed = _read_lists(path, encoding), DiskTable(), DiskTable()
    for record in manifest_records():
        listed.add(os.path.realpath(record.audio))

    def records() -> Iterator[Record]:
        yield from manifest_records()
        for file in filter(is_audio, walk(path)):
            stems.add(stem := Path(file).stem)
            if not listed or os.path.realpath(file) not in listed:
                text = _sidecar_text(file, encoding)
                yield _record(file, text if text is not None or stem not in texts else texts.get(stem)[2])

    add_records(listing, records, path)
    for stem, _ in texts.items():
        if stem not in stems:
            listing.skip(stem, "has text but no audio")
    _report_lone_sidecars(path, stems, listing)


def _record(file: str, text: str | None) -> Record:
    match = _LIBRISPEECH.search(file)
    return Record(Line(Path(file), 0, ""), file, text, match[1] if match else None)


def _sidecar_text(file: str, encoding: str | None) -> str | None:
    """Return the transcript in the `.txt` or `.lab` file next to an audio file, or None if there is none."""
    names = [os.path.splitext(file)[0] + suffix for suffix in _SIDECARS] + [file + ".txt"]
    sidecar = next(filter(os.path.isfile, names), None)
    return " ".join(line.text for line in read_lines(sidecar, encoding)) or None if sidecar else None


def _manifest_records(folder: Path, listing: Listing) -> Callable[[], Iterable[Record]]:
    """Find the folder's CSV, TSV or JSONL manifest, and return a function that yields its records, if any."""
    encoding, found = listing.reading.encoding, []
    for reader in table, jsonl:
        for file in beside(folder, reader.SUFFIXES):
            if reader.lists_audio(file, encoding):
                found.append((file, reader))
            elif file.suffix != ".json":
                listing.notes.append(f"{file} is not used: it has no column of audio files, such as `path`")
    if len(found) > 1:
        raise InputError(f"{folder} has several manifests: name one, such as {found[0][0]}")
    return lambda: (record for file, reader in found for record in reader.records(file, encoding))


def _read_lists(folder: Path, encoding: str | None) -> DiskTable:
    """Read the folder's files of `NAME TEXT` lines into a table from NAME to [file, line number, text]."""
    texts = DiskTable()
    for file in filter(_LISTS.search, walk(folder)):
        for key, line in keyed_lines(file, encoding):
            stem = os.path.splitext(key)[0] if is_audio(key) else key
            if not texts.add(stem, [file, line.number, line.text]):
                other, number, _ = texts.get(stem)
                raise duplicate_error(key, line, Line(Path(other), number, ""))
    return texts


def _report_lone_sidecars(folder: Path, stems: DiskTable, listing: Listing) -> None:
    """Record each transcript file that has no audio file as skipped."""
    for file in walk(folder):
        name = Path(file).stem
        is_transcript = file.endswith(_SIDECARS) and not _LISTS.search(file) and not _NOT_TRANSCRIPTS.fullmatch(name)
        if is_transcript and name not in stems and not (is_audio(name) and Path(name).stem in stems):
            listing.skip(name, f"{file} has no audio file of the same name")
