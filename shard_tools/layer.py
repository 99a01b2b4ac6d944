"""A layer holds results about a corpus's audio, such as alignments, stored shard by shard beside the corpus."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from shard_tools.ahead import map_ahead
from shard_tools.corpus import Corpus, Shard
from shard_tools.counts import add_summaries
from shard_tools.errors import InputError, MissingFileError, StorageError
from shard_tools.manifest import Format, StoredFile, encode_json, read_json, sha256
from shard_tools.merged_reads import MergedReads
from shard_tools.own_files import CORPUS, LAYER
from shard_tools.parquet import decode_table, encode_table, read_schema
from shard_tools.storage import Location, Place, delete_folder, locate, reading_threads
from shard_tools.tar import Member, build_tar
from shard_tools.user_columns import USER_KIND, UserColumns

FORMAT = Format("layer", 1)

Row = dict[str, Any]
OtherLayers: TypeAlias = Place | Sequence[Place] | Mapping[str, Place]
"""Layers that are stored outside their corpus, with or without names."""

_FEW_SHARDS = 64
_NAME = re.compile(r"\w[\w.+ -]*")
MEMBER = pa.struct({"offset": pa.int64(), "size": pa.int64(), "sha256": pa.string()})


@dataclass(frozen=True)
class Commit:
    """The record that makes one shard's files part of a layer. `summary` holds counts that add up over shards."""

    index_sha256: str
    table: StoredFile
    tar: StoredFile | None
    summary: dict[str, Any]

    @property
    def files(self) -> list[StoredFile]:
        return [self.table] if self.tar is None else [self.table, self.tar]


@dataclass(frozen=True, init=False)
class Layer:
    """One row for each utterance of a corpus, in the corpus's order.

        layer.json               format version, kind, and the settings that made it
        000000-HASH.parquet      the rows of shard 000000
        000000-HASH.tar          their bulky values, such as lattices; the rows hold the byte ranges
        commits/000000.json      written last and only once; a shard without it is not in the layer
        totals-HASH.json         in a large layer, the sum of the commits' summaries
        columns/                 in a layer that `annotate` made, the names and types of the columns

    File names hold a hash of the content, so two attempts at a shard never overwrite each other.

    >>> layer = Layer("corpora/train", "decoded")
    >>> words = {row["id"]: row["words"] for row in layer.rows("id", "words")}
    """

    corpus: Corpus
    location: Location
    kind: str
    settings: dict[str, Any]

    def __init__(
        self,
        corpus: Place | Corpus,
        location: Place | None = None,
        kind: str | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        """Open a corpus's layer by its name, path or URL. The path of a layer inside its corpus is enough by itself.

        With `kind` and `settings`, nothing is read.
        """
        if location is None:
            location = corpus.location if isinstance(corpus, Corpus) else locate(corpus)
            corpus = _corpus_holding(location)
        corpus = corpus if isinstance(corpus, Corpus) else Corpus(corpus)
        if kind is None or settings is None:
            location, kind, settings = _read_manifest(corpus, location)
        for name, value in {"corpus": corpus, "location": location, "kind": kind, "settings": settings}.items():
            object.__setattr__(self, name, value)  # This is how a frozen dataclass sets its fields.

    @classmethod
    def open(cls, corpus: Place | Corpus, name: Place) -> Layer:
        """Open a corpus's layer, as `Layer(corpus, name)` does."""
        return cls(corpus, name)

    @classmethod
    def create(cls, corpus: Corpus, name: Place, kind: str, settings: dict[str, Any]) -> Layer:
        """Start a layer, or continue one that the same settings began."""
        location = locate_layer(corpus, name)
        settings = settings | ({"subset": corpus.fingerprint} if corpus.parent else {})
        if not (location / FORMAT.file).exists():
            (location / FORMAT.file).create(FORMAT.encode({"kind": kind, "settings": settings}))
        layer = cls.open(corpus, location)
        stored = {"kind": layer.kind, **layer.settings}
        wanted = json.loads(json.dumps({"kind": kind, **settings}))
        for key in {**stored, **wanted}:
            if (stored.get(key) or None) != (wanted.get(key) or None):  # An older release may lack an empty setting.
                raise InputError(
                    f"the layer {location} was made with {key} = {stored.get(key)}, and this run has "
                    f"{wanted.get(key)}. Choose another layer name"
                )
        return layer

    def find_commit(self, shard: Shard) -> Commit | None:
        """Return the shard's commit, or None if the shard is not written yet."""
        location = self._commit_file(shard)
        try:
            entry = read_json(location)
            tar = entry["tar"] and StoredFile(**entry["tar"])
            commit = Commit(entry["index_sha256"], StoredFile(**entry["table"]), tar, entry["summary"])
        except MissingFileError:
            return None
        except (KeyError, TypeError) as error:
            raise StorageError(f"{location} is damaged: {error}") from None
        if commit.index_sha256 not in (shard.index.sha256, shard.identity):
            raise InputError(f"the layer {self.location} belongs to another corpus than {self.corpus.location}")
        return commit

    def commit(self, shard: Shard) -> Commit:
        """Return the shard's commit, and raise an error if the shard is not written yet."""
        if commit := self.find_commit(shard):
            return commit
        advice = "rerun the command that made it, to finish it"
        raise MissingFileError(f"the layer {self.location} lacks shard {shard.name}: {advice}")

    def summaries(self) -> Iterator[dict[str, Any]]:
        return (commit.summary for commit in map_ahead(self.commit, self.corpus.shards, reading_threads(self.location)))

    def totals(self) -> dict[str, Any]:
        """Return the sum of all shards' summaries. That takes one read if `finish` has stored it."""
        if len(self.corpus.shards) > _FEW_SHARDS:
            with suppress(StorageError):
                return read_json(self._totals_file)
        return add_summaries(self.summaries())

    def finish(self, totals: dict[str, Any]) -> None:
        """Store the sum of all shards' summaries, if there are so many that reading them takes long."""
        if len(self.corpus.shards) > _FEW_SHARDS and not (file := self._totals_file).exists():
            with suppress(InputError):  # A finished layer may lie where it cannot be written.
                file.write(json.dumps(totals, sort_keys=True).encode())

    def read(self, shard: Shard, *columns: str) -> LayerShard:
        """Read the rows of one shard, with the named columns or else all of them."""
        commit = self.commit(shard)
        table = decode_table(commit.table.read(self.location), list(columns) or None)
        for column in self._user_columns.schema if self.kind == USER_KIND else ():
            if column.name not in table.column_names and column.name in (columns or [column.name]):
                table = table.append_column(column, pa.nulls(len(table), column.type))  # No result in it had any.
        if missing := [column for column in columns if column not in table.column_names]:
            raise InputError(f"{self.location} is a layer of kind {self.kind!r}, which has no {missing[0]}")
        if commit.index_sha256 != shard.identity:  # a subset reads a layer of its parent
            table = table.take(shard.row_numbers)
        return LayerShard(table, self.location / commit.tar.name if commit.tar else None)

    def schema(self) -> pa.Schema:
        """Return the columns as they are stored. A layer in which no shard is written yet has none."""
        first = next(filter(None, map(self.find_commit, self.corpus.shards)), None)
        stored = read_schema(self.location / first.table.name, first.table.size) if first else pa.schema([])
        own = self._user_columns.schema if self.kind == USER_KIND else ()
        return pa.schema({column.name: column.type for column in (*stored, *own)})

    def rows(self, *columns: str) -> Iterator[Row]:
        for shard in self.corpus.shards:
            yield from self.read(shard, *columns).table.to_pylist()

    def write(self, shard: Shard, schema: pa.Schema, rows: Sequence[Row], summary: dict[str, Any]) -> Commit:
        """Store and commit one shard. Binary columns go to the tar.

        If another writer has already committed the shard, that commit is kept and returned.
        """
        if len(rows) != shard.utterances:
            raise ValueError(f"shard {shard.name} has {shard.utterances} utterances, not {len(rows)}")
        bulky = [column.name for column in schema if column.type == pa.binary()]
        owners: dict[tuple[str, bytes], int] = {}  # equal values, such as a speaker's transform, are stored once
        values = [{name: row[name] for name in bulky if row.get(name) is not None} for row in rows]
        samples = [
            {name: value for name, value in own.items() if owners.setdefault((name, value), number) == number}
            for number, own in enumerate(values)
        ]
        tar = None
        if owners:
            data, members = build_tar(shard.name, samples)
            tar = self._store(shard, "tar", data)
            ranges = [{name: members[owners[name, own[name]]][name]._asdict() for name in own} for own in values]
            rows = [row | own for row, own in zip(rows, ranges, strict=True)]
        stored_schema = pa.schema([c.with_type(MEMBER) if c.name in bulky else c for c in schema])
        table = self._store(shard, "parquet", encode_table(pa.Table.from_pylist(list(rows), stored_schema)))
        commit = Commit(shard.identity, table, tar, summary)
        if self._commit_file(shard).create(encode_json(asdict(commit))):
            return commit
        winner = self.commit(shard)
        for file in set(commit.files) - set(winner.files):
            (self.location / file.name).delete()
        return winner

    def _store(self, shard: Shard, extension: str, data: bytes) -> StoredFile:
        return StoredFile.write(self.location, f"{shard.name}-{sha256(data)[:12]}.{extension}", data)

    @cached_property
    def _user_columns(self) -> UserColumns:
        return UserColumns(self.location)

    @property
    def _totals_file(self) -> Location:
        """Its name changes when the corpus grows."""
        return self.location / f"totals-{self.corpus.fingerprint}.json"

    def _commit_file(self, shard: Shard) -> Location:
        return self.location / "commits" / f"{shard.name}.json"


class LayerShard:
    """The rows of one shard. From a URL, neighbouring values in the tar share a request."""

    def __init__(self, table: pa.Table, tar: Location | None) -> None:
        self.table, self._tar = table, MergedReads(tar) if tar else None
        self.expect(range(len(table)))

    def expect(self, rows: Sequence[int]) -> None:
        """Say that only the binary values of these rows will be read."""
        if self._tar and self._tar.is_remote:
            columns = (
                each.take(np.array(rows, np.int64)).drop_null() for each in self.table.columns if each.type == MEMBER
            )
            self._tar.expect({(member["offset"], member["size"]) for each in columns for member in each.to_pylist()})

    def value(self, column: str, row: int) -> Any:
        return self.table[column][row].as_py()

    def array(self, column: str, row: int) -> Any:
        """Return a row's list of numbers as a NumPy array."""
        return self.table[column][row].values.to_numpy()

    def bulky(self, column: str, row: int) -> bytes | None:
        """Read a row's binary value, such as a lattice, from the shard's tar. Return None if the row has none."""
        member = self.value(column, row)
        return None if member is None or self._tar is None else Member(**member).read(self._tar)


def delete_layer(location: Location) -> None:
    """Delete a layer's own files, and leave any others in its folder. The commits go first, and the manifest last."""
    own = [name for name in location.children() if LAYER.owns(name)]
    for name in sorted(own, key=lambda name: (name != "commits", name == FORMAT.file)):
        if (location / name).exists():
            (location / name).delete()
        else:
            delete_folder(location / name)


def _read_manifest(corpus: Corpus, name: Place) -> tuple[Location, str, dict[str, Any]]:
    """Return the location, kind and settings of a stored layer. A subset also has the layers of its parent."""
    location = locate_layer(corpus, name)
    if corpus.parent and not (location / FORMAT.file).exists():
        inherited = locate_layer(Corpus(corpus.parent, ()), name)
        location = inherited if (inherited / FORMAT.file).exists() else location
    try:
        manifest = FORMAT.read(location, "kind", "settings")
    except MissingFileError as error:
        known = ", ".join(layer_names(corpus)) or "none"
        raise MissingFileError(f"{error}. Layers inside the corpus: {known}") from None
    return location, manifest["kind"], manifest["settings"]


def _corpus_holding(layer: Location) -> Location:
    """Return the corpus in whose folder `layers` a layer lies."""
    corpus = layer.resolve("../..")
    if not CORPUS.is_at(corpus):
        raise InputError(f"{layer} is not a layer inside a corpus: give both, as in Layer(CORPUS, NAME)")
    return corpus


def locate_layer(corpus: Corpus, name: Place) -> Location:
    """Return a layer's location. A bare name lies inside the corpus, and anything with a slash is a path or URL."""
    if not isinstance(name, str) or "/" in name or os.sep in name:
        return locate(name)
    if not _NAME.fullmatch(name):
        raise InputError(f"{name!r} is not a layer name: use letters, digits and . _ -, or a path with a slash")
    return corpus.location / "layers" / name


def layer_names(corpus: Corpus) -> list[str]:
    folders = [place / "layers" for place in dict.fromkeys([corpus.location, corpus.home])]
    return sorted({name for folder in folders for name in folder.children() if (folder / name / FORMAT.file).exists()})
