"""The entries that a corpus was packed from, as far as its index and its records tell, indexed on disk."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from shard_tools.corpus import Corpus, Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.manifest import fingerprint
from shard_tools.packing.left_out import Coverage, Stretch
from shard_tools.packing.origins import Origin, group_number, read_confirmed, read_record

_PIECE_TIMES = re.compile(r"-\d{8,}-\d{8,}$")


class Piece(NamedTuple):
    """An utterance, and the position of its shard in the corpus."""

    shard: int
    utterance: Utterance


class PackedEntry(NamedTuple):
    """An entry's utterance, or its several if it was cut at pauses. Older releases recorded no `origin`."""

    id: str
    pieces: list[Piece]
    origin: Origin | None

    @property
    def first(self) -> Utterance:
        return self.pieces[0].utterance

    @property
    def is_cut(self) -> bool:
        return self.first.id != self.id


class PackedEntries:
    """Finds a corpus's entries by their id or by their audio.

    `channels` are those that any utterance has. `lacks_origins` says that some entries have no recorded origin.
    `coverage` has the stretches of recordings that were packed, and `has_coverage` says that any record gives those.
    """

    def __init__(self, corpus: Corpus) -> None:
        self.corpus, self.channels, self.lacks_origins = corpus, set[int](), False
        self._origins, self._digests, self._sizes, self._by_digest = DiskTable(), DiskTable(), DiskTable(), DiskTable()
        self.coverage, self.has_coverage = Coverage(), False
        self._pieces, self._speakers = DiskTable(), DiskTable()
        self._by_stored_hash, self._cut_by_group, self._old_sizes = DiskTable(), DiskTable(), DiskTable()
        for key, origin in read_confirmed(corpus.location) if corpus.shards else ():
            self.add_origin(key, origin)
        for group in dict.fromkeys(group_number(shard.name) for shard in corpus.shards):
            record = read_record(corpus.location, group)
            self.has_coverage = self.has_coverage or "stretches" in record
            for values in record.get("stretches", ()):
                self.coverage.add(Stretch(*values))
            for key, values in record.get("entries", {}).items():
                self.add_origin(key, Origin(*values))
            for text_and_size in record.get("origins", {}).values():  # This is all that older releases recorded.
                self._old_sizes.add(f"{text_and_size}\0{group}", group)
        for position, shard in enumerate(corpus.shards):
            for utterance in corpus.as_packed.utterances(shard):
                self._add_piece(Piece(position, utterance), group_number(shard.name))

    def __iter__(self) -> Iterator[Piece]:
        return (_piece(row) for _, row in self._pieces.items())

    def add_origin(self, key: str, origin: Origin) -> None:
        self._origins.add(key, origin)
        self._sizes.add(str(origin.size))
        self._by_digest.add(f"{origin.digest}\0{_times(origin.span)}\0{key}", key)
        if origin.stamp:
            self._digests.add(origin.stamp, origin.digest)

    def get(self, key: str) -> PackedEntry | None:
        if row := self._pieces.get(key):
            return PackedEntry(key, [_piece(row)], self._origin(key))
        following = (_piece(row) for _, row in self._pieces.items(f"{key}-"))
        pieces = [piece for piece in following if self.entry_id(piece.utterance) == key]
        return PackedEntry(key, pieces, self._origin(key)) if pieces else None

    def entry_id(self, utterance: Utterance) -> str:
        """Return the id of the entry that an utterance is, or is a piece of."""
        is_whole = utterance.text is not None or utterance.id in self._origins
        return utterance.id if is_whole else _PIECE_TIMES.sub("", utterance.id)

    def digest_for(self, stamp: str | None) -> str | None:
        """Return the digest of the audio that has this stamp, if it is on record."""
        return stamp and self._digests.get(stamp)

    def digest_behind(self, utterance: Utterance) -> str | None:
        """Return the digest of the audio that an utterance was packed from, if it is on record."""
        origin = self._origin(self.entry_id(utterance))
        return origin and origin.digest

    def has_size(self, size: int | None) -> bool:
        """Return whether any recorded origin has this size, without which it cannot have the same digest."""
        return str(size) in self._sizes

    def has_side(self, speaker: str, channel: int) -> bool:
        return f"{speaker}\0{channel}" in self._speakers

    def with_origin(self, digest: str | None, span: tuple[float, float] | None) -> list[str]:
        """Return the ids of the entries that were packed from this stretch of this audio."""
        return [key for _, key in self._by_digest.items(f"{digest}\0{_times(span)}\0")] if digest else []

    def with_stored_hash(self, sha256: str) -> list[str]:
        """Return the ids of the entries without an origin whose stored audio has this hash."""
        return [key for _, key in self._by_stored_hash.items(f"{sha256}\0")]

    def cut_from_size(self, size: int | None) -> list[str] | None:
        """Return the ids of entries without an origin that may be cut from a file of this size, or None if unknown."""
        if not self._old_sizes:
            return None
        groups = [group for _, group in self._old_sizes.items(fingerprint([None, size]))]
        return [key for group in groups for _, key in self._cut_by_group.items(f"{group}\0")]

    def _origin(self, key: str) -> Origin | None:
        values = self._origins.get(key)
        return values and Origin(*values)

    def _add_piece(self, piece: Piece, group: int) -> None:
        utterance, key = piece.utterance, self.entry_id(piece.utterance)
        self._pieces.add(utterance.id, [piece.shard, *vars(utterance).values()])
        if utterance.channel is not None:
            self.channels.add(utterance.channel)
            self._speakers.add(f"{utterance.speaker}\0{utterance.channel}")
        if key not in self._origins:
            self.lacks_origins = True
            self._by_stored_hash.add(f"{utterance.sha256}\0{utterance.id}", utterance.id)
            if key != utterance.id:
                self._cut_by_group.add(f"{group}\0{key}", key)


def _piece(row: list[Any]) -> Piece:
    return Piece(row[0], Utterance(*row[1:]))


def _times(span: Sequence[float] | None) -> str:
    return " ".join(f"{time:.6f}" for time in span or ())
