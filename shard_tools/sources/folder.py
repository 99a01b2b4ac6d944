"""A tree of audio files, or one such file. Text comes from the tables in the tree, and else from its transcripts."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from pathlib import Path

from shard_tools.disk_table import DiskTable
from shard_tools.sources.audio_tree import AudioTree
from shard_tools.sources.files import beside, walk
from shard_tools.sources.folder_tables import FolderTables
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import Record, add_records
from shard_tools.sources.splits import split_named
from shard_tools.sources.tables import parquet, spreadsheet
from shard_tools.sources.transcripts import Transcripts
from shard_tools.sources.unused import note_unused


def recognise(path: Path) -> bool:
    if path.is_file():
        return AudioTree.is_audio(str(path))
    if any(AudioTree.is_audio(file) or parquet.has_audio_column(Path(file)) for file in walk(path)):
        return True
    return bool(beside(path, (".csv", ".tsv", ".jsonl", *spreadsheet.SUFFIXES)))


def read(path: Path, listing: Listing) -> None:
    if path.is_file():
        _read_one_file(path, listing)
        return
    tree, used = AudioTree(path, walk(path)), DiskTable()
    add_records(listing, _records(tree, listing, used), path)
    note_unused(listing, (file for file in walk(path) if file not in used and file not in tree), path)


def _read_one_file(path: Path, listing: Listing) -> None:
    tree = AudioTree(path.parent, [str(path)])
    transcripts = Transcripts(tree, listing, DiskTable(), DiskTable())
    namesakes = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    transcripts.attach(str(file) for file in namesakes if transcripts.is_named_after_audio(file))
    add_records(listing, _records_of(str(path), transcripts), path.parent)


def _records(tree: AudioTree, listing: Listing, used: DiskTable) -> Iterator[Record]:
    """Yield the records of the tables, and then those of the audio that no table gives text or times."""
    listed, described = DiskTable(), DiskTable()
    for record, has_text in FolderTables(tree, listing, used).records(walk(tree.root)):
        is_whole = record.span is None and record.channel is None
        may_get_text = not has_text and is_whole and record.audio in tree
        description = [record.speaker, record.id, record.split or split_named(record.line.path.name)]
        if not may_get_text or not described.add(record.audio, description):
            listed.add(os.path.realpath(record.audio))
            yield record
    transcripts = Transcripts(tree, listing, listed, used)
    transcripts.attach(file for file in walk(tree.root) if file not in used)
    for file in tree:
        if not listed or os.path.realpath(file) not in listed or file in described:
            speaker, key, split = described.get(file) or (None, None, None)
            for record in _records_of(file, transcripts):
                named = record._replace(speaker=speaker, has_local_speaker=False) if speaker else record
                yield named._replace(id=record.id if record.span else key, split=split)


def _records_of(file: str, transcripts: Transcripts) -> list[Record]:
    return list(transcripts.records_of(file)) or [transcripts.whole_record_of(file)]
