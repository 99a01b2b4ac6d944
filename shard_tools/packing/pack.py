"""Write a listing's audio into a corpus. The same listing always gives the same shards."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

from shard_tools.ahead import map_ahead
from shard_tools.corpus import FORMAT, Corpus
from shard_tools.errors import InputError
from shard_tools.manifest import encode_json, fingerprint
from shard_tools.packing.append import Comparison, are_sides_taken, compare
from shard_tools.packing.clips import Cutting, channels_of, forget_decoded_recordings
from shard_tools.packing.corpus_folder import remove_leftovers
from shard_tools.packing.group import MAX_SHARD_BYTES, Group, Packed, Remark, pack_group
from shard_tools.packing.left_out import LeftOut
from shard_tools.packing.lock import sole_writer
from shard_tools.packing.origins import group_number, plan_file, write_confirmed
from shard_tools.packing.packed_entries import PackedEntries
from shard_tools.packing.repack import check_repack
from shard_tools.packing.source_audio import size_of
from shard_tools.packing.source_fingerprint import fingerprint_entries
from shard_tools.sources.listing import Command, Entry, Listing, Skipped
from shard_tools.sources.sides import add_entry, as_side, empty_like, separate_speakers
from shard_tools.storage import Location

_BYTES_PER_CUT_SECOND = 32_000
_EXAMPLES = 4
_MAX_THREADS = 8  # each thread holds a shard in memory

Mapper = Callable[[Callable[[Group], Packed], Iterable[Group]], Iterable[Packed]]


@dataclass(frozen=True)
class PackSettings:
    """The options of `sstream pack`.

    `shard_size` is in utterances. `allow_pipes` lets shell commands in the source run, `strict` makes an unusable
    utterance an error, and `append` adds to an existing corpus. `split_channels` makes each channel a speaker.
    """

    shard_size: int | None = None
    cutting: Cutting = Cutting()
    allow_pipes: bool = False
    strict: bool = False
    append: bool = False
    split_channels: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """The settings that change the shards, by the names of their options."""
        return {"shard_size": self.shard_size, "split_channels": self.split_channels, **self.cutting._asdict()}


class Outcome(NamedTuple):
    """A packed corpus, the entries that were skipped, and the audio that the corpus leaves out of its recordings.

    `left_out` is None if an older release packed all of the corpus. `unlisted` has a few ids of the `unlisted_count`
    utterances that the corpus has and the source lacks. They count only if the two have others in common.
    """

    corpus: Corpus
    skipped: list[Skipped]
    left_out: LeftOut | None
    unlisted: list[str]
    unlisted_count: int


def on_threads(function: Callable[[Group], Packed], groups: Iterable[Group]) -> Iterable[Packed]:
    """The default `Mapper`: pack the groups on this process's threads, and yield the results in order."""
    return map_ahead(function, groups, min(os.cpu_count() or 1, _MAX_THREADS))


def pack_listing(
    listing: Listing,
    location: Location,
    settings: PackSettings,
    mapper: Mapper = on_threads,
    advance: Callable[[float], object] = lambda share: None,
    remark: Callable[[Remark], object] = lambda remark: None,
) -> Outcome:
    """Pack the usable entries, or check that the corpus at `location` already is what they would give.

    A rerun keeps the shards that are already written. `advance` is called with each finished group's share of the work,
    and `remark` with each thing that the user should know about an entry that was not skipped.
    """
    check_listing(listing, settings)
    if settings.split_channels:
        listing = _split_channels(listing, settings.cutting.track, remark)
    listing = separate_speakers(listing)
    try:
        if not (location / FORMAT.file).exists():
            plan_file(location).create(encode_json({}))  # From here on, the folder is known as a corpus's.
        elif not settings.append:
            return _repack(listing, Corpus(location), settings, remark)
        elif Corpus(location).parent is not None:
            raise InputError(f"{location} is a subset, so nothing can be appended to it")
        with sole_writer(location) as check_lock:
            if (location / FORMAT.file).exists() and not settings.append:  # Another pack has just finished.
                return _repack(listing, Corpus(location), settings, remark)
            return _add_entries(listing, location, settings, mapper, advance, remark, check_lock)
    finally:
        forget_decoded_recordings()


def listing_fingerprint(listing: Listing, settings: PackSettings) -> str:
    """Return a hash of all that decides the shards: the entries, the content of their audio, and the settings."""
    return fingerprint([fingerprint_entries(listing), settings.options])


def check_listing(listing: Listing, settings: PackSettings) -> None:
    """Raise InputError for the problems that can be found without reading any audio."""
    _refuse_if_strict(listing.skipped, settings)
    if not listing:
        reason = f". {listing.skipped[0].id}: {listing.skipped[0].reason}" if listing.skipped else ""
        raise InputError(f"the source lists no audio{reason}" + "".join(f". {note}" for note in listing.notes))
    if all(size_of(entry.audio) is None for entry in listing):
        raise InputError(f"none of the source's audio files exists. The first is {next(iter(listing)).audio}")
    for entry in () if settings.allow_pipes else listing:
        if isinstance(entry.audio, Command):
            raise InputError(
                f"the audio of {entry.id} is a command ({entry.audio.line}). "
                "If you trust the source, run `sstream pack` with --allow-pipes"
            )


def _refuse_if_strict(skipped: list[Skipped], settings: PackSettings) -> None:
    if skipped and settings.strict:
        raise InputError(f"{skipped[0].id}: {skipped[0].reason}. Without --strict it is skipped")


def _add_entries(
    listing: Listing,
    location: Location,
    settings: PackSettings,
    mapper: Mapper,
    advance: Callable[[float], object],
    remark: Callable[[Remark], object],
    check_lock: Callable[[], None],
) -> Outcome:
    """Pack the entries that the corpus lacks, or all of them if there is no corpus yet, and commit the result."""
    existing = Corpus(location) if (location / FORMAT.file).exists() else None
    entries = PackedEntries(existing or Corpus(location, ()))
    comparison = compare(listing, entries, settings.cutting, remark) if existing else None
    todo = comparison.new if comparison else listing
    shards, skipped, coverage = list(entries.corpus.shards), list(listing.skipped), entries.coverage
    first = group_number(shards[-1].name) + 1 if shards else 0
    groups = _plan_groups(todo, location, settings, first, partial(are_sides_taken, listing, entries))
    for packed in mapper(pack_group, groups):
        check_lock()
        _refuse_if_strict(packed.skipped, settings)
        shards += packed.shards
        skipped += packed.skipped
        for stretch in packed.stretches:
            coverage.add(stretch)
        for each in packed.remarks:
            remark(each)
        advance(packed.entries / len(todo))
    if not shards:
        reason = f" The first was {skipped[0].id}: {skipped[0].reason}" if skipped else ""
        raise InputError(f"the source has no usable audio ({len(skipped)} utterances were skipped).{reason}")

    check_lock()
    corpus = Corpus(location, tuple(shards))
    earlier = [entry for entry in _read_skipped(location) if entry.id not in listing] if existing else []
    _write_skipped(location, list(dict.fromkeys([*earlier, *skipped])))
    if comparison:
        write_confirmed(location, comparison.confirmed)
        corpus.commit()
    else:
        plan_file(location).write(encode_json({"options": settings.options, "shards": len(shards)}))
        if not corpus.commit_new():
            raise InputError(f"another command has just written a corpus to {location}: choose another folder")
    remove_leftovers(corpus)
    is_known = bool(todo) or entries.has_coverage
    return Outcome(corpus, skipped, coverage.left_out() if is_known else None, *_unlisted(comparison, entries))


def _repack(listing: Listing, corpus: Corpus, settings: PackSettings, remark: Callable[[Remark], object]) -> Outcome:
    entries, skipped = PackedEntries(corpus), _read_skipped(corpus.location)
    skipped_ids = {entry.id for entry in skipped}
    comparison = check_repack(listing, entries, settings.cutting, settings.options, skipped_ids, remark)
    _refuse_if_strict(skipped, settings)
    left_out = entries.coverage.left_out() if entries.has_coverage else None
    return Outcome(corpus, skipped, left_out, *_unlisted(comparison, entries))


def _unlisted(comparison: Comparison | None, entries: PackedEntries) -> tuple[list[str], int]:
    if comparison is None or not comparison.matched or comparison.matched == len(entries.corpus):
        return [], 0
    some = [piece.utterance.id for piece in islice(comparison.unlisted(), _EXAMPLES)]
    return some, len(entries.corpus) - comparison.matched


def _read_skipped(location: Location) -> list[Skipped]:
    file = location / "skipped.json"
    return [Skipped(**entry) for entry in json.loads(file.read())] if file.exists() else []


def _write_skipped(location: Location, skipped: list[Skipped]) -> None:
    if skipped:
        (location / "skipped.json").write(encode_json([entry._asdict() for entry in skipped]))
    else:
        (location / "skipped.json").delete()


def _split_channels(listing: Listing, track: str | None, remark: Callable[[Remark], object]) -> Listing:
    """Replace each untranscribed entry that names no channel with an entry for each channel of its audio."""
    split, count = empty_like(listing), lru_cache(maxsize=16)(channels_of)
    for entry in listing:
        channels = count(entry.audio, track) if entry.channel is None else 1
        if channels == 1:
            add_entry(split, entry)
        elif entry.text is not None:
            remark(Remark(entry.id, "the transcript does not say which channel it is of, so the channels are mixed"))
            add_entry(split, entry)
        else:
            for channel in range(channels):
                add_entry(split, as_side(entry, channel))
    return split


def _plan_groups(
    listing: Listing, location: Location, settings: PackSettings, number: int, has_taken_sides: Callable[[Entry], bool]
) -> Iterator[Group]:
    """Split the listing into groups of consecutive entries, numbered from `number`.

    By default even a small corpus gets several shards, because a shard is the unit of parallel work.
    """
    shard_size = settings.shard_size or min(max(math.ceil(len(listing) / 16), 16), 256)

    def group(number: int, entries: list[Entry]) -> Group:
        missing = frozenset(entry.id for entry in entries if size_of(entry.audio) is None)
        sides_taken = frozenset(entry.id for entry in entries if has_taken_sides(entry))
        return Group(location, number, entries, shard_size, settings.cutting, missing, sides_taken)

    entries, size = [], 0.0
    for entry in listing:
        entries.append(entry)
        size += _estimate_bytes(entry)
        if len(entries) == shard_size or size >= MAX_SHARD_BYTES:
            yield group(number, entries)
            number, entries, size = number + 1, [], 0.0
    if entries:
        yield group(number, entries)


def _estimate_bytes(entry: Entry) -> float:
    if entry.span and entry.span[1] < math.inf:
        return (entry.span[1] - entry.span[0]) * _BYTES_PER_CUT_SECOND
    return size_of(entry.audio) or 0
