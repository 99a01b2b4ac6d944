"""A table with a row for each utterance: CSV, TSV, JSON, a spreadsheet or parquet."""

from __future__ import annotations

from itertools import chain
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.audio_tree import AudioTree
from shard_tools.sources.files import has_suffix
from shard_tools.sources.listing import Listing, Reading
from shard_tools.sources.records import add_records
from shard_tools.sources.tables import delimited, jsonl, parquet, spreadsheet
from shard_tools.sources.tables.cells import Table
from shard_tools.sources.tables.table_records import TableReader

# Each format has `SUFFIXES`, and `open_tables(path, reading, finder)`, which returns the tables in a file.
_FORMATS = delimited, jsonl, spreadsheet, parquet
SUFFIXES = tuple(suffix for format in _FORMATS for suffix in format.SUFFIXES)


def recognise(path: Path) -> bool:
    return path.is_file() and has_suffix(path.name, SUFFIXES)


def read(path: Path, listing: Listing) -> None:
    tree = AudioTree.around(path)
    tables = [table for table in open_tables(path, listing.reading, tree) if table.names or table.part]
    readers = []
    for table in tables:
        reader = TableReader(table, listing.reading.columns if table.names else {}, AudioFinder(path.parent, tree))
        if "audio" in reader.columns.names:
            readers.append(reader)
        elif len(tables) > 1:
            listing.notes.append(f"{table.place} is not used: it has no column of audio files.")
        elif reader.sample:
            raise reader.sample[0][0].error(
                f"no audio file is named in {', '.join(table.names[:50])}. Name the column with --column audio=NAME"
            )
    if not readers:
        raise InputError(
            f"{path} has no column of audio files: expected a header such as `path,text,speaker`, "
            "or name the column with --column audio=NAME"
        )
    add_records(listing, chain.from_iterable(reader.records(listing) for reader in readers), path.parent)


def open_tables(path: Path, reading: Reading, tree: AudioTree) -> list[Table]:
    format = next(format for format in _FORMATS if has_suffix(path.name, format.SUFFIXES))
    tables: list[Table] = format.open_tables(path, reading, AudioFinder(path.parent, tree))
    return tables
