"""A corpus: audio in tar shards, with a parquet index beside each."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.corrections import Corrections
from shard_tools.counts import encode_counts
from shard_tools.durations import duration_bins
from shard_tools.errors import StorageError
from shard_tools.manifest import Format, StoredFile, fingerprint
from shard_tools.merged_reads import MergedReads
from shard_tools.parquet import decode_table
from shard_tools.storage import LocalPath, Location, Place, locate
from shard_tools.tar import Member

# Version 2 adds channels, and version 3 overlapped speech. A corpus is written with the lowest version that holds it.
FORMAT = Format("corpus", 3)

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
# Only a shard in which some utterance has a channel stores this column, and likewise for overlapped speech.
CHANNEL_FIELD = pa.field("channel", pa.int32())
OVERLAP_FIELD = pa.field("overlapped", pa.list_(pa.list_(pa.float64())))


_MANY_SHARDS = 256


@dataclass(frozen=True)
class Utterance:
    """One row of a shard's index.

    `start` is in seconds from the start of the recording, and `text` is None if the utterance is untranscribed.
    `offset` and `size` locate the audio in the shard's tar file. A `sample_rate` of 0 means that a feature matrix is
    stored in place of audio. `channel` is the side of the recording that the utterance is from, counted from 0, or
    None if no channel was chosen. `overlapped` has the start and end, in seconds of the utterance, of each stretch in
    which somebody else speaks too.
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
    channel: int | None = None
    overlapped: list[list[float]] | None = field(default=None, hash=False)


@dataclass(frozen=True)
class Shard:
    """A shard's entry in the manifest: its counts, its histogram of `durations`, and its two files.

    In a subset, `rows` is a hexadecimal bit mask of the index rows that belong to the subset. None means all rows.
    """

    name: str
    utterances: int
    transcribed: int
    seconds: float
    durations: str = field(repr=False)
    audio: StoredFile
    index: StoredFile
    rows: str | None = None
    has_channels: bool = False
    has_overlaps: bool = False

    @classmethod
    def of(cls, name: str, table: pa.Table, audio: StoredFile, index: StoredFile, rows: str | None = None) -> Shard:
        """Describe the shard whose index rows are `table`."""
        seconds = table["seconds"].to_numpy()
        transcribed = len(table) - table["text"].null_count
        durations = encode_counts(duration_bins(seconds))
        total, has_channels = round(float(seconds.sum()), 6), CHANNEL_FIELD.name in table.column_names
        has_overlaps = OVERLAP_FIELD.name in table.column_names
        return cls(name, len(table), transcribed, total, durations, audio, index, rows, has_channels, has_overlaps)

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Shard:
        files = {part: StoredFile(**entry[part]) for part in ("audio", "index")}
        return cls(**{**entry, **files})

    @property
    def identity(self) -> str:
        """A hash of the shard's content, which also covers the choice of rows in a subset."""
        return self.index.sha256 if self.rows is None else fingerprint([self.index.sha256, self.rows])

    @property
    def row_numbers(self) -> np.ndarray:
        """The rows of the stored index that belong to this shard."""
        if self.rows is None:
            return np.arange(self.utterances)
        return np.flatnonzero([bit == "1" for bit in reversed(f"{int(self.rows, 16):b}")])


class PackedShards(Sequence[Shard]):
    """Shards as their JSON entries in one array of bytes. An entry is parsed when it is asked for."""

    def __init__(self, shards: Sequence[Shard]) -> None:
        entries = [json.dumps(shard, default=vars).encode() for shard in shards]
        self._data, self._first = np.frombuffer(b"".join(entries), np.uint8), np.cumsum([0, *map(len, entries)])
        self._names = np.array([shard.name for shard in shards], "S")

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(number := range(len(self))[at], range):
            return tuple(map(self.__getitem__, number))
        return Shard.from_json(json.loads(self._data[self._first[number] : self._first[number + 1]].tobytes()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def index(self, value: Shard, start: int = 0, stop: int | None = None) -> int:
        return int(np.flatnonzero(self._names == value.name.encode())[0])


@dataclass(frozen=True, init=False)
class Corpus:
    """Packed audio, sorted by speaker.

        corpus.json              format version; each shard's counts, sizes and hashes
        shards/000000.tar        audio and a JSON record for each utterance, as WebDataset reads them
        shards/000000.parquet    the index: one `Utterance` a row
        layers/NAME/             see `Layer`
        corrections/             see `Corrections`; they take the place of the index's text

    A subset has a manifest and layers of its own, and uses the shards and the corrections of its `parent`.

    >>> corpus = Corpus("corpora/train")
    >>> for shard in corpus.shards:
    ...     clips = [corpus.audio(shard, utterance) for utterance in corpus.utterances(shard)]
    """

    location: Location
    shards: Sequence[Shard] = field(repr=False)
    parent: Location | None

    def __init__(
        self,
        location: Place,
        shards: Sequence[Shard] | None = None,
        parent: Location | None = None,
        corrections: Corrections | None = None,
    ) -> None:
        """Open the corpus at a path or URL, or with `shards` describe a corpus that need not be stored there yet."""
        location = locate(location)
        if shards is None:
            shards, parent = _read_manifest(location)
        for name, value in {"location": location, "shards": shards, "parent": parent}.items():
            object.__setattr__(self, name, value)  # This is how a frozen dataclass sets its fields.
        if corrections is not None:
            object.__setattr__(self, "corrections", corrections)

    @classmethod
    def open(cls, place: Place) -> Corpus:
        """Open the corpus at a path or URL, as `Corpus(place)` does. Only the manifest is read."""
        return cls(place)

    @property
    def home(self) -> Location:
        """The location that holds the shards: the parent's for a subset, otherwise the corpus's own."""
        return self.parent or self.location

    @property
    def seconds(self) -> float:
        return sum(shard.seconds for shard in self.shards)

    @cached_property
    def corrections(self) -> Corrections:
        """They are read on first use, and then stay as they are for this object."""
        return Corrections().brought_up_to_date(self.home)

    def with_corrections(self, corrections: Corrections | None) -> Corpus:
        """Return the corpus with these corrections, or with None with those that are stored when it is next read."""
        return Corpus(self.location, self.shards, self.parent, corrections)

    @property
    def as_packed(self) -> Corpus:
        return self.with_corrections(Corrections())

    @property
    def transcribed(self) -> int:
        """The number of utterances that have a transcript, after corrections."""
        corrected = self.corrections.by_shard
        return sum(
            shard.utterances - self.index(shard, "text")[0].null_count if shard.name in corrected else shard.transcribed
            for shard in self.shards
        )

    @cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for corpora of equal content, wherever they are stored. Corrections do not change it."""
        return fingerprint([shard.identity for shard in self.shards])

    def __len__(self) -> int:
        return sum(shard.utterances for shard in self.shards)

    def __iter__(self) -> Iterator[Utterance]:
        for shard in self.shards:
            yield from self.utterances(shard)

    def position(self, shard: Shard) -> int:
        """Return the index of `shard` in `shards`."""
        return self.shards.index(shard) if isinstance(self.shards, PackedShards) else self._positions[shard.name]

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the shards to another process as arrays, which Ray's actors share and need not unpack."""
        return Corpus, (self.location, self._packed_shards, self.parent, self.corrections)

    def index(self, shard: Shard, *columns: str) -> pa.Table:
        """Read the named columns of a shard's index, or all columns if none is named.

        `text` is the corrected one, and is null for an utterance that was rejected.
        """
        corrected = self.corrections.by_shard.get(shard.name) if not columns or "text" in columns else None
        table = decode_table(shard.index.read(self.home), None if corrected else list(columns) or None)
        if corrected:
            pairs = zip(table["id"].to_pylist(), table["text"].to_pylist(), strict=True)
            texts = pa.array([corrected[key].text if key in corrected else text for key, text in pairs], pa.string())
            table = table.set_column(table.column_names.index("text"), "text", texts).select(
                columns or table.column_names
            )
        return table if shard.rows is None else table.take(shard.row_numbers)

    def utterances(self, shard: Shard) -> list[Utterance]:
        return [Utterance(**row) for row in self.index(shard).to_pylist()]

    def audio(self, shard: Shard, utterance: Utterance) -> bytes:
        """Read the bytes of the utterance's audio file, and check them against their hash."""
        return ShardAudio(self, shard, [utterance])[0]

    def commit(self) -> None:
        """Write the manifest. The shards can be opened as a corpus only after this."""
        (self.location / FORMAT.file).write(self._manifest())

    def commit_new(self) -> bool:
        """Write the manifest unless there is one already, and return whether this call wrote it."""
        return (self.location / FORMAT.file).create(self._manifest())

    def _manifest(self) -> bytes:
        parent = {} if self.parent is None else {"parent": _name_parent(self.location, self.parent)}
        shards, version = [asdict(shard) for shard in self.shards], FORMAT.version
        for flag in "has_overlaps", "has_channels":
            if any(entry[flag] for entry in shards):
                break
            version -= 1
            for entry in shards:
                del entry[flag]
        return FORMAT._replace(version=version).encode({**parent, "shards": shards})

    @cached_property
    def whole(self) -> Corpus:
        """The parent corpus if this corpus is a subset, otherwise this corpus."""
        return self if self.parent is None else Corpus.open(self.parent)

    @cached_property
    def _packed_shards(self) -> Sequence[Shard]:
        is_worth_it = len(self.shards) > _MANY_SHARDS and not isinstance(self.shards, PackedShards)
        return PackedShards(self.shards) if is_worth_it else self.shards

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {shard.name: number for number, shard in enumerate(self.shards)}


class ShardAudio:
    """The audio files of a shard's `utterances`. From a URL, neighbouring files share a request."""

    def __init__(self, corpus: Corpus, shard: Shard, utterances: Sequence[Utterance]) -> None:
        self._tar, self._utterances = MergedReads(corpus.home / shard.audio.name), utterances
        self.expect(range(len(utterances)))

    def __getitem__(self, number: int) -> bytes:
        utterance = self._utterances[number]
        return Member(utterance.offset, utterance.size, utterance.sha256).read(self._tar)

    def expect(self, numbers: Iterable[int]) -> None:
        """Say that only these utterances will be read."""
        self._tar.expect((self._utterances[number].offset, self._utterances[number].size) for number in numbers)


def _read_manifest(location: Location) -> tuple[tuple[Shard, ...], Location | None]:
    """Return a stored corpus's shards, and its parent if it is a subset."""
    manifest = FORMAT.read(location, "shards")
    try:
        parent = _find_parent(location, manifest["parent"]) if "parent" in manifest else None
        return tuple(Shard.from_json(entry) for entry in manifest["shards"]), parent
    except (KeyError, TypeError) as error:
        raise StorageError(f"{location / FORMAT.file} is damaged: {error}") from None


def _name_parent(subset: Location, parent: Location) -> str:
    """Return how a subset's manifest refers to its parent.

    A relative path is used where possible, so that both corpora can be moved together. A URL is safe to store, because
    `str` leaves out its credentials.
    """
    if isinstance(subset, LocalPath) and isinstance(parent, LocalPath):
        return os.path.relpath(parent.path.resolve(), subset.path.resolve())
    return str(parent)


def _find_parent(subset: Location, name: str) -> Location:
    if "://" in name or name.startswith("/"):
        return locate(name)
    return subset.resolve(name)
