"""Find out whether an entry's audio is what a corpus holds: by its digest if that is on record, else by its samples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from shard_tools.audio.limits import AudioError
from shard_tools.audio.waveform import Clip, read_stored
from shard_tools.manifest import sha256
from shard_tools.packing.clips import ClipReader, Cutting, channels_of
from shard_tools.packing.origins import Origin
from shard_tools.packing.packed_entries import PackedEntries, PackedEntry, Piece
from shard_tools.sources.listing import Entry, File

_TOLERANCE = 4 * 2.0**-15  # Two decoders of one lossy format round differently.


class Listed(NamedTuple):
    """An entry of a source, with what is known of its audio today. `size` is None if the file is missing."""

    entry: Entry
    size: int | None
    stamp: str | None
    digest: str | None


class AudioMatcher:
    """Compares the audio of a source's entries, on their sound `track`, with that of a corpus."""

    def __init__(self, packed: PackedEntries, track: str | None) -> None:
        self._packed, self._track = packed, track
        self._reader = ClipReader(Cutting(track=track))

    def close(self) -> None:
        self._reader.close()

    def match(self, listed: Listed, packed: PackedEntry) -> Origin | None:
        """Return the origin that `packed` has in the listed audio, or None if it was packed from other audio."""
        entry, known = listed.entry, packed.origin
        is_same_stretch = known is not None and known.digest == listed.digest and known.has_span(entry.span)
        if known and is_same_stretch and known.track == self._track:
            return known._replace(stamp=listed.stamp)
        # Samples cannot show what has changed in the pauses between the pieces, or after the last one.
        if packed.is_cut and not (is_same_stretch if known else self._has_old_size(listed, packed)):
            return None
        origin = Origin(listed.digest, listed.size, listed.stamp, entry.span, self._track, packed.first.channel, False)
        if entry.span is None and listed.digest == packed.first.sha256:  # The file was stored as it came.
            return origin._replace(is_mono=channels_of(entry.audio, self._track) == 1)
        spans = list(map(_span_of, packed.pieces)) if packed.is_cut else [entry.span]
        for channel in self._possible_channels(packed):
            if all(
                self._has_samples(entry, span, channel, piece) for span, piece in zip(spans, packed.pieces, strict=True)
            ):
                return origin._replace(channel=channel, is_mono=self._reader.channels == 1)
        return None

    def find_renamed(self, listed: Listed) -> list[str]:
        """Return the ids of the packed entries that may have the listed audio, whatever their names."""
        entry = listed.entry
        if (found := self._packed.with_origin(listed.digest, entry.span)) or not self._packed.lacks_origins:
            return found
        found = self._packed.with_stored_hash(str(listed.digest)) if entry.span is None else []
        if not found and (clip := self._clip(entry, entry.span, entry.channel)):
            found = self._packed.with_stored_hash(sha256(clip.data))
        return found or (entry.text is None and self._packed.cut_from_size(listed.size)) or []

    def holds(self, entry: Entry, piece: Piece) -> bool:
        """Return whether the entry's recording has a packed utterance's samples at that utterance's times."""
        return self._has_samples(entry, _span_of(piece), piece.utterance.channel, piece)

    def _possible_channels(self, packed: PackedEntry) -> Iterator[int | None]:
        """Yield the channel that is recorded. The first release recorded none, so each one is tried after that."""
        yield packed.first.channel
        if packed.first.channel is None and self._reader.channels > 1:
            yield from range(self._reader.channels)

    def _has_old_size(self, listed: Listed, packed: PackedEntry) -> bool:
        """Older releases recorded a file's size, but for a member of an archive the size of the archive."""
        audio = listed.entry.audio
        if not isinstance(audio, File) or (audio.size is not None and (audio.offset or not audio.is_remote)):
            return True
        candidates = self._packed.cut_from_size(listed.size)
        return candidates is None or packed.id in candidates

    def _has_samples(self, entry: Entry, span: tuple[float, float] | None, channel: int | None, piece: Piece) -> bool:
        if (clip := self._clip(entry, span, channel)) is None:
            return False
        if sha256(clip.data) == piece.utterance.sha256:
            return True
        if not clip.sample_rate or (clip.sample_rate, clip.seconds) != (
            piece.utterance.sample_rate,
            piece.utterance.seconds,
        ):
            return False
        corpus = self._packed.corpus
        stored = corpus.audio(corpus.shards[piece.shard], piece.utterance)
        new, old = (read_stored(data)[0].mean(axis=1) for data in (clip.data, stored))
        return len(new) == len(old) and bool(np.abs(new - old).max() <= _TOLERANCE)

    def _clip(self, entry: Entry, span: tuple[float, float] | None, channel: int | None) -> Clip | None:
        """Return a stretch of the entry's audio as it would be stored uncut, or None if it is unusable."""
        with suppress(AudioError):
            return next(self._reader.clips(entry._replace(text="", span=span, channel=channel)))[1]
        return None


def _span_of(piece: Piece) -> tuple[float, float]:
    return piece.utterance.start, piece.utterance.start + piece.utterance.seconds
