"""Write a listing's audio into a corpus. The same listing always gives the same shards."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from shard_tools.ahead import map_ahead
from shard_tools.append import new_entries
from shard_tools.clips import Cutting, forget_decoded_recordings
from shard_tools.corpus import FORMAT, Corpus
from shard_tools.errors import InputError
from shard_tools.manifest import encode_json, fingerprint, read_json
from shard_tools.pack_group import (
    MAX_SHARD_BYTES,
    Group,
    Packed,
    Remark,
    entry_fingerprint,
    file_status,
    group_number,
    pack_group,
)
from shard_tools.sides import separate_speakers, split_channels
from shard_tools.sources.listing import Command, Entry, File, Listing, Skipped
from shard_tools.storage import Location

_BYTES_PER_CUT_SECOND = 32_000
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
) -> tuple[Corpus, list[Skipped]]:
    """Pack the usable entries, and return the corpus and the skipped entries with their reasons.

    A rerun keeps the shards that are already written. `advance` is called with each finished group's share of the work,
    and `remark` with each thing that the user should know about an entry that was not skipped.
    """
    check_listing(listing, settings)
    plan_file, skipped_file = location / "packing" / "plan.json", location / "skipped.json"
    existing = Corpus.open(location) if (location / FORMAT.file).exists() else None
    old_skipped = [Skipped(**s) for s in json.loads(skipped_file.read())] if existing and skipped_file.exists() else []
    if existing is None:
        plan_file.write(encode_json({"plan": listing_fingerprint(listing, settings)}))
    elif not settings.append:
        if not plan_file.exists() or read_json(plan_file)["plan"] != listing_fingerprint(listing, settings):
            raise InputError(
                f"{location} already holds a corpus from other files or settings: choose a new folder, or add --append"
            )
        _refuse_if_strict(old_skipped, settings)
        return existing, old_skipped

    listing = separate_speakers(split_channels(listing, remark) if settings.split_channels else listing)
    todo = listing if existing is None else new_entries(listing, existing, settings.cutting.channel, remark)
    shards, skipped = list(existing.shards if existing else ()), list(listing.skipped)
    first = group_number(shards[-1].name) + 1 if shards else 0
    try:
        for packed in mapper(pack_group, _plan_groups(todo, location, settings, first)):
            _refuse_if_strict(packed.skipped, settings)
            shards += packed.shards
            skipped += packed.skipped
            for each in packed.remarks:
                remark(each)
            advance(packed.entries / len(todo))
    finally:
        forget_decoded_recordings()
    if not shards:
        reason = f" The first was {skipped[0].id}: {skipped[0].reason}" if skipped else ""
        raise InputError(f"the source has no usable audio ({len(skipped)} utterances were skipped).{reason}")
    if listed := dict.fromkeys([*(entry for entry in old_skipped if entry.id not in listing), *skipped]):
        skipped_file.write(encode_json([entry._asdict() for entry in listed]))
    else:
        skipped_file.delete()
    corpus = Corpus(location, tuple(shards))
    corpus.commit()
    return corpus, skipped


def listing_fingerprint(listing: Listing, settings: PackSettings) -> str:
    """Return a hash of the entries, their audio files' sizes and modification times, and the shard settings."""
    digest = hashlib.sha256()
    for entry in listing:
        digest.update(entry_fingerprint(entry).encode())
    plan = [digest.hexdigest(), settings.shard_size, settings.cutting]
    return fingerprint([*plan, "split_channels"] if settings.split_channels else plan)


def check_listing(listing: Listing, settings: PackSettings) -> None:
    """Raise InputError for the problems that can be found without reading any audio."""
    _refuse_if_strict(listing.skipped, settings)
    if not listing:
        reason = f". {listing.skipped[0].id}: {listing.skipped[0].reason}" if listing.skipped else ""
        raise InputError(f"the source lists no audio{reason}" + "".join(f". {note}" for note in listing.notes))
    if not any(file_status(entry.audio) for entry in listing):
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


def _plan_groups(listing: Listing, location: Location, settings: PackSettings, number: int) -> Iterator[Group]:
    """Split the listing into groups of consecutive entries, numbered from `number`.

    By default even a small corpus gets several shards, because a shard is the unit of parallel work.
    """
    shard_size = settings.shard_size or min(max(math.ceil(len(listing) / 16), 16), 256)

    def group(number: int, entries: list[Entry]) -> Group:
        missing = frozenset(entry.id for entry in entries if not file_status(entry.audio))
        return Group(location, number, entries, shard_size, settings.cutting, missing)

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
    if not isinstance(entry.audio, File):
        return 0
    return entry.audio.size or (file_status(entry.audio) or [0])[0]
