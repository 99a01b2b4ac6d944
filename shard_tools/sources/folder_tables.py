"""Find the tables in a tree that list its speech, such as the `metadata.csv` of each Hugging Face split."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources import common_voice, timed
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.audio_tree import AudioTree, stem_of
from shard_tools.sources.files import has_suffix, uncompressed_name
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import Record
from shard_tools.sources.splits import SPLITS, split_named
from shard_tools.sources.tables import delimited, jsonl, parquet, table
from shard_tools.sources.tables.cells import ColumnError, Embedded, Table, column_values
from shard_tools.sources.tables.fields import FIELDS, is_sure, match_fields
from shard_tools.sources.tables.table_records import TableReader
from shard_tools.sources.transcripts import is_list
from shard_tools.text import read_lines

_NOTED_TABLES = 20
_DOWNLOAD_METADATA = ".info.json"  # what yt-dlp writes beside a video


class FolderTables:
    """Reads the tables below `tree.root`, and adds their files to `used`."""

    def __init__(self, tree: AudioTree, listing: Listing, used: DiskTable) -> None:
        self._tree, self._listing, self._used = tree, listing, used
        self._notes = Counter[str]()
        self._first_places: dict[str, str] = {}

    def records(self, files: Iterable[str]) -> Iterator[tuple[Record, bool]]:
        """Yield each record, and whether its table has text. `files` come folder by folder, from the top down.

        Audio that a table lists is left out of the tables that come later.
        """
        owners = DiskTable()
        tables = (Path(file) for file in files if self._may_be_table(Path(file)))
        for folder, paths in groupby(tables, lambda path: path.parent):
            if clips := common_voice.tables_in(folder):
                for path in clips:
                    self._used.add(str(path))
                yield from ((record, True) for record in common_voice.records(clips, self._listing, self._tree))
                continue
            for reader in self._readers(folder, paths):
                place = reader.table.place
                owner = [str(folder), bool(split_named(reader.table.path.name)), "text" in reader.columns.names]
                for record in reader.records(self._listing, describe=False, used=self._used):
                    audio = os.path.realpath(record.audio)
                    if owners.add(audio, owner) or owners.get(audio) == owner:
                        self._used.add(str(reader.table.path))
                        yield record, "text" in reader.columns.names
                if str(reader.table.path) in self._used:
                    self._note(place, f": {reader.describe()}")
        for note, count in self._notes.most_common(_NOTED_TABLES):
            self._listing.notes.append(self._first_places[note] + (f" and {count - 1} more" * (count > 1)) + note)
        if len(self._notes) > _NOTED_TABLES:
            self._listing.notes.append(f"{len(self._notes) - _NOTED_TABLES} more notes on tables are left out.")

    def _note(self, place: object, note: str) -> None:
        self._notes[note] += 1
        self._first_places.setdefault(note, str(place))

    def _may_be_table(self, path: Path) -> bool:
        """A `.txt` file is a table only if it is no transcript, and its first line has a delimiter after a name."""
        if not has_suffix(path.name, table.SUFFIXES) or path.name.startswith((".", "~$")):
            return False
        if not has_suffix(path.name, [".txt"]):
            return not has_suffix(path.name, [_DOWNLOAD_METADATA]) and not timed.is_timed(path)
        stem = os.path.splitext(uncompressed_name(path.name))[0]
        if self._tree.belonging_to(path, stem) or self._tree.belonging_to(path, os.path.splitext(stem)[0]):
            return False
        try:
            first = next(read_lines(path, "latin-1"), None)
        except InputError:
            return False
        if first is None or timed.is_timed(path):
            return False
        key = first.text.split()[0]
        if is_list(path) and self._tree.belonging_to(path, stem_of(key.rpartition("/")[2])):
            return False
        return "\t" in first.text or any(delimiter in key for delimiter in "|;,")

    def _readers(self, folder: Path, paths: Iterable[Path]) -> Iterator[TableReader]:
        """Yield the readers of one folder's tables.

        The shards of a parquet dataset are all used, and so is each table that is named after a recording. Of other
        tables one is used for each split, and one that names no split, since they may be versions of one list.
        """
        rivals: dict[str | None, dict[Path, list[TableReader]]] = {split: {} for split in (*SPLITS, None)}
        for path in paths:
            readers = self._open(path)
            is_shard = has_suffix(path.name, parquet.SUFFIXES) and path.stem != "metadata"
            if (is_shard and (_embeds_audio(readers) or "-of-" in path.name)) or self._is_of_one_recording(path):
                yield from readers
            elif readers:
                rivals[split_named(path.name)][path] = readers
        chosen = [reader for versions in rivals.values() for reader in self._best(folder, versions)]
        yield from sorted(chosen, key=lambda reader: "text" not in reader.columns.names)

    def _best(self, folder: Path, rivals: dict[Path, list[TableReader]]) -> Iterator[TableReader]:
        ranks = {path: self._rank(path, readers[0]) for path, readers in rivals.items()}
        best = [path for path in rivals if ranks[path] == max(ranks.values())]
        if len(best) == 1:
            yield from rivals[best[0]]
        elif best and folder == self._tree.root:
            raise InputError(f"{folder} has several manifests: name one, such as {best[0]}")
        elif best:
            self._note(folder, f" has several manifests, so none is used: name one, such as {best[0].name}.")

    def _is_of_one_recording(self, path: Path) -> bool:
        return bool(self._tree.named(Path(uncompressed_name(path.name)).stem, path.parent, path.parent.name))

    def _rank(self, path: Path, reader: TableReader) -> tuple[bool, bool, bool]:
        is_plain = has_suffix(path.name, (".csv", ".tsv", *jsonl.SUFFIXES))
        return "text" in reader.columns.names, _is_declared(reader), is_plain

    def _open(self, path: Path) -> list[TableReader]:
        """Return a reader for each table in a file that lists speech. Other files must not stop the packing."""
        reading, is_at_top = self._listing.reading, path.parent == self._tree.root
        try:
            tables = table.open_tables(path, reading._replace(encoding=reading.encoding or "latin-1"), self._tree)
            has_speech = [self._lists_speech(found, is_at_top) for found in tables]
        except InputError as error:
            if _is_surely_a_manifest(path, is_at_top):
                raise
            if has_suffix(path.name, parquet.SUFFIXES):
                self._listing.skip(path.name, str(error))
            else:
                self._note(path.name, f" is not used. {error}")
            return []
        if not any(has_speech):
            if is_at_top and not has_suffix(path.name, (".json", ".txt")):
                self._note(path, " is not used: it has no column of audio files, such as `path`.")
            return []
        if reading.encoding is None and has_suffix(path.name, (*delimited.SUFFIXES, *jsonl.SUFFIXES)):
            tables = table.open_tables(path, reading, self._tree)
        for found, wanted in zip(tables, has_speech, strict=True):
            if not wanted:
                self._note(found.place, " is not used: it has no column of audio files, such as `path`.")
        return [
            TableReader(found, reading.columns, self._finder(path))
            for found, wanted in zip(tables, has_speech, strict=True)
            if wanted
        ]

    def _lists_speech(self, found: Table, is_at_top: bool) -> bool:
        """Return whether a table names audio that exists, and says something about it.

        At the top of the tree, a column with a name such as `path` is enough.
        """
        choices = self._listing.reading.columns
        try:
            reader = TableReader(found, choices, self._finder(found.path))
        except ColumnError:  # the choice is wrong or still open, which matters only if the table has audio
            only_audio = dict.fromkeys(FIELDS.keys() - {"audio"}, "")
            reader = TableReader(found, only_audio, self._finder(found.path))
            return "audio" in reader.columns.names and reader.has_audio()
        fields = reader.columns.names.keys()
        if "audio" not in fields:
            return False
        if is_at_top and _is_declared(reader):
            return True
        names = column_values([row for _, row in reader.sample], reader.columns.names["audio"])
        if found.has_header and "text" in reader.columns.guessed and all(map(str.isdecimal, names)):
            return False  # the numbers of a table of speakers match `1.wav` and `2.wav` by chance
        return reader.has_audio() and (
            bool(fields & {"text", "start"}) or _embeds_audio([reader]) or _is_metadata(reader)
        )

    def _finder(self, path: Path) -> AudioFinder:
        return AudioFinder(path.parent, self._tree, stay_inside=path.parent != self._tree.root)


def _is_surely_a_manifest(path: Path, is_at_top: bool) -> bool:
    if has_suffix(path.name, jsonl.SUFFIXES):
        return "audio" in match_fields(jsonl.first_object(path, "latin-1"))
    return has_suffix(path.name, (".csv", ".tsv")) and (is_at_top or path.stem == "metadata")


def _is_declared(reader: TableReader) -> bool:
    return is_sure("audio", reader.columns.names["audio"]) and not has_suffix(reader.table.path.name, [".txt"])


def _is_metadata(reader: TableReader) -> bool:
    return _is_declared(reader) and "speaker" in reader.columns.names


def _embeds_audio(readers: list[TableReader]) -> bool:
    rows = (row for reader in readers for _, row in reader.sample)
    return any(isinstance(cell, Embedded) for row in rows for cell in row.values())
