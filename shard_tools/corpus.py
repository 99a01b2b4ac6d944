"""A corpus: audio in tar shards, with a parquet index beside each."""

from __future__ import annotations

import bisect
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import pyarrow as pa

from shard_tools.errors import StorageError
from shard_tools.manifest import Format, StoredFile, fingerprint
from shard_tools.parquet import decode_table
from shard_tools.storage import Location, Place, locate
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
    """A row of the index. `start` is in seconds into the recording; `text` is None if untranscribed."""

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
    name: str
    utterances: int
    transcribed: int
    seconds: float
    audio: StoredFile
    index: StoredFile

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Shard:
        files = {part: StoredFile(**entry[part]) for part in ("audio", "index")}
        return cls(**{**entry, **files})


@dataclass(frozen=True)
class Corpus:
    """Packed audio, sorted by speaker.

        corpus.json              format version; each shard's counts, sizes and hashes
        shards/000000.tar        audio and a JSON record for each utterance, as WebDataset reads them
        shards/000000.parquet    the index: one `Utterance` a row
        layers/NAME/             see `Layer`

    >>> corpus = Corpus.open("corpora/train")
    >>> for shard in corpus.shards:
    ...     clips = [corpus.audio(shard, utterance) for utterance in corpus.utterances(shard)]
    """

    location: Location
    shards: tuple[Shard, ...] = field(repr=False)

    @classmethod
    def open(cls, place: Place) -> Corpus:
        location = locate(place)
        entries = FORMAT.read(location, "shards")["shards"]
        try:
            return cls(location, tuple(Shard.from_json(entry) for entry in entries))
        except (KeyError, TypeError) as error:
            raise StorageError(f"{location / FORMAT.file} is damaged: {error}") from None

    @property
    def seconds(self) -> float:
        return sum(shard.seconds for shard in self.shards)

    @property
    def fingerprint(self) -> str:
        """Equal for corpora of equal content, wherever they lie."""
        return fingerprint([shard.index.sha256 for shard in self.shards])

    def __len__(self) -> int:
        return sum(shard.utterances for shard in self.shards)

    def __iter__(self) -> Iterator[Utterance]:
        for shard in self.shards:
            yield from self.utterances(shard)

    def position(self, shard: Shard) -> int:
        return bisect.bisect_left(self.shards, int(shard.name), key=lambda other: int(other.name))

    def utterances(self, shard: Shard) -> list[Utterance]:
        return [Utterance(**row) for row in decode_table(shard.index.read(self.location)).to_pylist()]

    def audio(self, shard: Shard, utterance: Utterance) -> bytes:
        """The utterance's audio file, checked against its hash."""
        member = Member(utterance.offset, utterance.size, utterance.sha256)
        return member.read(self.location / shard.audio.name)

    def commit(self) -> None:
        """Write the manifest, which makes the shards a corpus."""
        (self.location / FORMAT.file).write(FORMAT.encode({"shards": [asdict(s) for s in self.shards]}))
