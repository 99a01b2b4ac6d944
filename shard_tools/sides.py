"""Give each channel of a call its own entries and its own speaker."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from shard_tools.channels import side_name
from shard_tools.clips import channels_of
from shard_tools.disk_table import DiskTable
from shard_tools.pack_group import Remark
from shard_tools.sources.listing import Entry, Listing
from shard_tools.text import Line


def split_channels(listing: Listing, remark: Callable[[Remark], object]) -> Listing:
    """Replace each untranscribed entry that names no channel with an entry for each channel of its audio."""
    split, count = empty_like(listing), lru_cache(maxsize=16)(channels_of)
    for entry in listing:
        channels = count(entry.audio) if entry.channel is None else 1
        if channels == 1:
            add_entry(split, entry)
        elif entry.text is not None:
            remark(Remark(entry.id, "the transcript does not say which channel it is of, so the channels are mixed"))
            add_entry(split, entry)
        else:
            for channel in range(channels):
                add_entry(split, as_side(entry, channel))
    return split


def separate_speakers(listing: Listing) -> Listing:
    """Where a recording stands in for its speaker and has several channels listed, make each channel a speaker."""
    first_channels, two_sided = DiskTable(), DiskTable()
    for entry in listing:
        if _lacks_speaker(entry):
            first_channels.add(entry.recording, entry.channel)
            if first_channels.get(entry.recording) != entry.channel:
                two_sided.add(entry.recording)
    if not two_sided:
        return listing
    separated = empty_like(listing)
    for entry in listing:
        if entry.channel is not None and _lacks_speaker(entry) and entry.recording in two_sided:
            entry = entry._replace(speaker=side_name(entry.speaker, entry.channel))
        add_entry(separated, entry)
    return separated


def as_side(entry: Entry, channel: int) -> Entry:
    """Return the entry for one channel of `entry`, whose id and speaker end in the channel's letter."""
    return entry._replace(id=side_name(entry.id, channel), speaker=side_name(entry.speaker, channel), channel=channel)


def empty_like(listing: Listing) -> Listing:
    """Return a listing without entries that shares the notes, skipped entries and temporary files of `listing`."""
    return listing.filter(lambda entry: False)


def add_entry(listing: Listing, entry: Entry) -> None:
    listing.add(entry, Line(Path(str(entry.audio)), 0, ""))


def _lacks_speaker(entry: Entry) -> bool:
    return entry.channel is not None and entry.speaker == entry.recording
