"""A corpus: audio in tar shards, with a parquet index beside each."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.counts import encode_counts
from shard_tools.durations import duration_bins
from shard_tools.errors import StorageError
from shard_tools.manifest import Format, StoredFile, fingerprint
from shard_tools.parquet import decode_table
from shard_tools.storage import LocalPath, Location, Place, locate
from shard_tools.tar import Member

FORMAT = Format("corpus", 1)

INDEX_SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "speaker": pa.string(),
        "text": pa.string(),
        "seconds": pa.float64(),
        "sample_rate": pa.int32(),
        "recording": pa.string(),
        "start": pa.float64(),
        "offset": pa.int64(),
        "size": pa.int64(),
        "sha256": pa.string(),
    }
)


@dataclass(frozen=True)
class Utterance:
    """A row of the index. `start` is in seconds into the recording; `text` is None if untranscribed.

    With a `sample_rate` of 0, a matrix of features is stored in place of audio.
    """

    id: str
    speaker: str
    text: str | None
    seconds: float
    sample_rate: int
    recording: str
    start: float
    offset: int
    size: int
    sha256: str


@dataclass(frozen=True)
class Shard:
    """In a subset, `rows` is a hexadecimal number with a bit set for each row of the index that belongs to it."""

    name: str
    utterances: int
    transcribed: int
    seconds: float
    durations: str = field(repr=False)
    audio: StoredFile
    index: StoredFile
    rows: str | None = None

    @classmethod
    def of(cls, name: str, table: pa.Table, audio: StoredFile, index: StoredFile, rows: str | None = None) -> Shard:
        seconds = table["seconds"].to_numpy()
        transcribed = len(table) - table["text"].null_count
        durations = encode_counts(duration_bins(seconds))
        return cls(name, len(table), transcribed, round(float(seconds.sum()), 6), durations, audio, index, rows)

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Shard:
        files = {part: StoredFile(**entry[part]) for part in ("audio", "index")}
        return cls(**{**entry, **files})

    @property
    def identity(self) -> str:
        return self.index.sha256 if self.rows is None else fingerprint([self.index.sha256, self.rows])

    @property
    def row_numbers(self) -> np.ndarray:
        if self.rows is None:
            return np.arange(self.utterances)
        return np.flatnonzero([bit == "1" for bit in reversed(f"{int(self.rows, 16):b}")])


@dataclass(frozen=True)
class Corpus:
    """Packed audio, sorted by speaker.

        corpus.json              format version; each shard's counts, sizes and hashes
        shards/000000.tar        audio and a JSON record for each utterance, as WebDataset reads them
        shards/000000.parquet    the index: one `Utterance` a row
        layers/NAME/             see `Layer`

    A subset has a manifest and layers of its own, and uses the shards of its `parent`.

    >>> corpus = Corpus.open("corpora/train")
    >>> for shard in corpus.shards:
    ...     clips = [corpus.audio(shard, utterance) for utterance in corpus.utterances(shard)]
    """

    location: Location
    shards: tuple[Shard, ...] = field(repr=False)
    parent: Location | None = None

    @classmethod
    def open(cls, place: Place) -> Corpus:
        location = locate(place)
        manifest = FORMAT.read(location, "shards")
        try:
            parent = _find_parent(location, manifest["parent"]) if "parent" in manifest else None
            return cls(location, tuple(Shard.from_json(entry) for entry in manifest["shards"]), parent)
        except (KeyError, TypeError) as error:
            raise StorageError(f"{location / FORMAT.file} is damaged: {error}") from None

    @property
    def home(self) -> Location:
        """Where the shards lie."""
        return self.parent or self.location

    @property
    def seconds(self) -> float:
        return sum(shard.seconds for shard in self.shards)

    @property
    def fingerprint(self) -> str:
        """Equal for corpora of equal content, wherever they lie."""
        return fingerprint([shard.identity for shard in self.shards])

    def __len__(self) -> int:
        return sum(shard.utterances for shard in self.shards)

    def __iter__(self) -> Iterator[Utterance]:
        for shard in self.shards:
            yield from self.utterances(shard)

    def position(self, shard: Shard) -> int:
        return self._positions[shard.name]

    def index(self, shard: Shard, *columns: str) -> pa.Table:
        """The named columns of a shard's index, or all."""
        table = decode_table(shard.index.read(self.home), list(columns) or None)
        return table if shard.rows is None else table.take(shard.row_numbers)

    def utterances(self, shard: Shard) -> list[Utterance]:
        return [Utterance(**row) for row in self.index(shard).to_pylist()]

    def audio(self, shard: Shard, utterance: Utterance) -> bytes:
        """The utterance's audio file, checked against its hash."""
        member = Member(utterance.offset, utterance.size, utterance.sha256)
        return member.read(self.home / shard.audio.name)

    def commit(self) -> None:
        """Write the manifest, which makes the shards a corpus."""
        parent = {} if self.parent is None else {"parent": _name_parent(self.location, self.parent)}
        (self.location / FORMAT.file).write(FORMAT.encode({**parent, "shards": [asdict(s) for s in self.shards]}))

    @cached_property
    def whole(self) -> Corpus:
        """The parent of a subset, or else the corpus itself."""
        return self if self.parent is None else Corpus.open(self.parent)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {shard.name: number for number, shard in enumerate(self.shards)}


def _name_parent(subset: Location, parent: Location) -> str:
    """A relative path where that is possible, so that the two can move together. A URL's text holds no secrets."""
    if isinstance(subset, LocalPath) and isinstance(parent, LocalPath):
        return os.path.relpath(parent.path.resolve(), subset.path.resolve())
    return str(parent)


def _find_parent(subset: Location, name: str) -> Location:
    if "://" in name or name.startswith("/"):
        return locate(name)
    return subset.resolve(name)
