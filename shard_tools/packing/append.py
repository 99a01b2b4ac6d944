"""Compare a source with a corpus: which entries the corpus has, which are new, and which have changed since.

An entry is known by its id, or else by its audio, so that nothing is packed twice when files are moved or renamed. A
corpus is never rewritten, since its layers describe it as it is. So a change is refused, with its cause.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import lru_cache
from typing import NamedTuple

from shard_tools.ahead import map_ahead
from shard_tools.audio.channels import channel_label, side_name
from shard_tools.corpus import Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.packing.clips import Cutting
from shard_tools.packing.group import Remark
from shard_tools.packing.origins import Origin
from shard_tools.packing.packed_entries import PackedEntries, PackedEntry, Piece
from shard_tools.packing.same_audio import AudioMatcher, Listed
from shard_tools.packing.source_audio import READING_THREADS, digest_of, size_of, stamp_of
from shard_tools.sources.listing import Entry, Listing
from shard_tools.sources.sides import add_entry, as_side, empty_like, named_speaker

_SAME_TIME_SECONDS = 0.001
_RECURRING_WORDS = 3  # A text of more words is unlikely to be said twice in a recording.
_RENAMED = "the corpus has the same audio under another name, so it is not packed again"
_MISSING = "the audio file is missing, and the corpus keeps what was packed from it"


class ChangedSourceError(InputError):
    """A source is no longer what was packed from it. `change` says what the corpus has."""

    def __init__(self, corpus: object, change: str) -> None:
        super().__init__(
            f"{corpus} already has {change}. "
            "An append never replaces: pack the source into a new folder, or leave that entry out"
        )
        self.change = change


class Comparison(NamedTuple):
    """`new` are the entries that the corpus lacks, and `unlisted` its utterances that the source lacks.

    `matched` counts the utterances that both have, and `last_shard` is the position of the last shard that holds one.
    `confirmed` maps ids to the origins that are not on record yet.
    """

    new: Listing
    unlisted: Callable[[], Iterator[Piece]]
    matched: int
    last_shard: int
    confirmed: DiskTable


def compare(
    listing: Listing, packed: PackedEntries, cutting: Cutting, remark: Callable[[Remark], object]
) -> Comparison:
    """Compare a source with a corpus, and raise ChangedSourceError at the first change since it was packed.

    Another channel of audio that the corpus has is new. If its id is taken, it gets the channel's letter.
    """
    with closing(AudioMatcher(packed, cutting.track)) as matcher:
        comparer = _Comparer(packed, matcher, cutting.channel, remark)
        unknown, new = empty_like(listing), empty_like(listing)
        for listed in comparer.read(listing):
            if (entry := comparer.match_by_id(listed)) is not None:
                add_entry(unknown, entry)
        for listed in comparer.read(unknown):
            if not comparer.match_by_audio(listed):
                add_entry(new, listed.entry)
        comparer.refuse_replacements(new)
    return Comparison(new, comparer.unlisted, len(comparer.matched), comparer.last_shard, comparer.confirmed)


def are_sides_taken(listing: Listing, packed: PackedEntries, entry: Entry) -> bool:
    """Return whether the source or the corpus already uses an id that `entry` would need if it were a call."""
    names = [side_name(entry.id, channel) for channel in (0, 1)] if entry.text is None else []
    return any(name in listing or packed.get(name) for name in names)


class _Comparer:
    """The steps of `compare`, and what they have found so far."""

    def __init__(
        self, packed: PackedEntries, matcher: AudioMatcher, channel: int | None, remark: Callable[[Remark], object]
    ) -> None:
        self._packed, self._matcher, self._channel, self._remark = packed, matcher, channel, remark
        self.matched, self.last_shard, self.confirmed = DiskTable(), -1, DiskTable()
        self._matched_recordings, self._digests = DiskTable(), DiskTable()

    def read(self, entries: Iterable[Entry]) -> Iterator[Listed]:
        """Add what is known of each entry's audio. It is read only if it may be packed and its stamp is unknown."""

        def look_up(entry: Entry) -> Listed:
            stamp = stamp_of(entry.audio)
            digest = self._packed.digest_for(stamp) or self._digests.get(repr(entry.audio))
            return Listed(entry, size_of(entry.audio), stamp, digest)

        def plan() -> Iterator[tuple[Listed, bool]]:
            for listed in map(look_up, entries):
                may_be_packed = self._packed.lacks_origins or self._packed.has_size(listed.size)
                yield listed, listed.digest is None and (may_be_packed or bool(self._namesakes(listed.entry)))

        def complete(job: tuple[Listed, bool]) -> Listed:
            listed, must_read = job
            return listed._replace(digest=digest_of(listed.entry.audio)) if must_read else listed

        for listed in map_ahead(complete, plan(), READING_THREADS):
            if listed.digest and not self._packed.digest_for(listed.stamp):
                self._digests.add(repr(listed.entry.audio), listed.digest)
            yield listed

    def match_by_id(self, listed: Listed) -> Entry | None:
        """Return None if the corpus has the entry under its id, and otherwise the entry as it would be added."""
        entry, wanted = listed.entry, self._wanted(listed.entry)
        is_packed, namesakes = False, self._namesakes(entry)
        for packed in namesakes:
            if difference := _difference(entry, packed.first, packed.is_cut):
                raise self._changed(packed.id, difference)
            if listed.size is None:
                self._remark(Remark(entry.id, _MISSING))
                is_packed = True
            elif origin := self._matcher.match(listed, packed):
                self._confirm(packed, origin)
                is_packed = is_packed or _has_channel(origin, wanted)
            else:
                raise self._changed(packed.id, _audio_difference(entry, packed))
            self._mark(packed)
        if is_packed or wanted is None:
            return None if is_packed else entry
        if any(packed.id == entry.id for packed in namesakes):
            if entry.text is not None or entry.channel is not None:
                raise self._changed(entry.id, "from another channel")
            return as_side(entry, wanted)
        others = self._packed.channels - {wanted}
        if entry.speaker == entry.recording and any(self._packed.has_side(entry.speaker, other) for other in others):
            return entry._replace(speaker=side_name(entry.speaker, wanted))
        return entry

    def match_by_audio(self, listed: Listed) -> bool:
        """Return whether the corpus has the entry, with the same text and speaker, under another id."""
        entry, is_packed = listed.entry, False
        for packed in filter(None, map(self._packed.get, self._matcher.find_renamed(listed))):
            if origin := self._matcher.match(listed, packed):
                self._confirm(packed, origin)
                if _has_channel(origin, self._wanted(entry)) and not _difference(entry, packed.first, packed.is_cut):
                    self._mark(packed)
                    is_packed = True
        if is_packed:
            self._remark(Remark(entry.id, _RENAMED))
        return is_packed

    def refuse_replacements(self, new: Listing) -> None:
        """Refuse a new entry that takes the place of a packed utterance which the source no longer lists.

        That is what corrected times look like where an id is made of the times, as it is for a subtitle's cue.
        """
        table = DiskTable()
        for piece in self.unlisted() if new else ():
            utterance = piece.utterance
            for key in filter(None, (utterance.recording, self._packed.digest_behind(utterance))):
                table.add(f"{key}\0{utterance.id}", [piece.shard, vars(utterance)])

        @lru_cache(maxsize=4)
        def unlisted_of(key: str | None) -> list[Piece]:
            return [Piece(shard, Utterance(**row)) for _, (shard, row) in table.items(f"{key}\0")] if key else []

        for entry, _, _, digest in self.read(new) if table else ():
            for piece in [*unlisted_of(entry.recording), *unlisted_of(digest)]:
                if self._replaces(entry, piece):
                    difference = _difference(entry, piece.utterance, False) or "with other times"
                    raise self._changed(f"the speech of {entry.id} as {piece.utterance.id},", difference)

    def unlisted(self) -> Iterator[Piece]:
        return (piece for piece in self._packed if piece.utterance.id not in self.matched)

    def _replaces(self, entry: Entry, piece: Piece) -> bool:
        old, wanted = piece.utterance, self._wanted(entry)
        if None not in (wanted, old.channel) and wanted != old.channel:
            return False
        is_telling = old.recording in self._matched_recordings or len((old.text or "").split()) > _RECURRING_WORDS
        if entry.span and entry.text and entry.text == old.text and is_telling:
            return True
        speakers = named_speaker(entry), named_speaker(old)
        if entry.span and None not in speakers and speakers[0] != speakers[1] and entry.text != old.text:
            return False  # Two people speak at once.
        start, end = entry.span or (0, math.inf)
        overlap = min(end, old.start + old.seconds) - max(start, old.start)
        return overlap > min(end - start, old.seconds) / 2 and self._matcher.holds(entry, piece)

    def _namesakes(self, entry: Entry) -> list[PackedEntry]:
        """Return the packed entry that has this id, and those for other channels of its audio."""
        others = [side_name(entry.id, channel) for channel in sorted(self._packed.channels)]
        if entry.channel is not None and entry.id.endswith(suffix := f"-{channel_label(entry.channel)}"):
            others = [entry.id.removesuffix(suffix)]
        relatives = (each for each in map(self._packed.get, others) if each and each.first.recording == entry.recording)
        return [*filter(None, [self._packed.get(entry.id)]), *relatives]

    def _wanted(self, entry: Entry) -> int | None:
        return self._channel if entry.channel is None else entry.channel

    def _mark(self, packed: PackedEntry) -> None:
        self._matched_recordings.add(packed.first.recording)
        for piece in packed.pieces:
            self.matched.add(piece.utterance.id)
            self.last_shard = max(self.last_shard, piece.shard)

    def _confirm(self, packed: PackedEntry, origin: Origin) -> None:
        """Keep an origin for the next run, if that saves it reading or decoding the audio."""
        is_known = packed.origin is not None and packed.origin._replace(stamp=origin.stamp) == origin
        if not is_known or (origin.stamp and not self._packed.digest_for(origin.stamp)):
            self.confirmed.add(packed.id, origin)
        if packed.origin is None:
            self._packed.add_origin(packed.id, origin)

    def _changed(self, what: str, difference: str) -> InputError:
        return ChangedSourceError(self._packed.corpus.location, f"{what} {difference}")


def _has_channel(origin: Origin, wanted: int | None) -> bool:
    """Return whether packed audio serves for the `wanted` channel. If none is asked for, any will do."""
    return wanted is None or origin.is_mono or origin.channel == wanted


def _difference(entry: Entry, packed: Utterance, is_cut: bool) -> str | None:
    """Say how a packed utterance differs from an entry in its start, its text or its speaker, if it does."""
    start = entry.span[0] if entry.span else 0.0
    if not is_cut and abs(start - packed.start) > _SAME_TIME_SECONDS:
        return f"with other times: it starts at {packed.start:.3f} s, and in the source at {start:.3f} s"
    if entry.text != packed.text:
        return f"with other text: {_quote(packed.text)}, where the source has {_quote(entry.text)}"
    if named_speaker(entry) != named_speaker(packed):
        return f"with another speaker: {packed.speaker}, where the source has {entry.speaker}"
    return None


def _audio_difference(entry: Entry, packed: PackedEntry) -> str:
    if packed.origin is not None:
        has_other_times = not packed.origin.has_span(entry.span)
    else:
        seconds = entry.span[1] - entry.span[0] if entry.span and not packed.is_cut else math.inf
        has_other_times = _SAME_TIME_SECONDS < abs(seconds - packed.first.seconds) < math.inf
    return "with other times" if has_other_times else f"with other audio than {str(entry.audio).rstrip(',')} has now"


def _quote(text: str | None, limit: int = 80) -> str:
    return "no text" if text is None else f'"{text[:limit]}{"..." if len(text) > limit else ""}"'
