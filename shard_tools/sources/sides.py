"""Give each channel of a call its own entries and its own speaker."""

from __future__ import annotations

import unicodedata
from pathlib import Path

from shard_tools.audio.channels import side_name
from shard_tools.corpus import Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources.listing import Entry, Listing
from shard_tools.text import Line


def check_sound_choice(channel: int | None, split_channels: bool, mix_channels: bool) -> None:
    """Refuse options for the channels that contradict each other."""
    if (channel or 0) < 0:
        raise InputError("channels count from 0")
    if (channel is not None) + split_channels + mix_channels > 1:
        raise InputError(
            "--channel keeps one channel, --split-channels each and --mix-channels their mix: give only one of them"
        )


def named_speaker(item: Entry | Utterance) -> str | None:
    """Return the speaker without a channel's letter, or None if the recording or the id stands in for a speaker."""
    suffix = "" if item.channel is None else side_name("", item.channel)
    names = (unicodedata.normalize("NFC", name).removesuffix(suffix) for name in (item.recording, item.id))
    speaker = unicodedata.normalize("NFC", item.speaker).removesuffix(suffix)
    return None if speaker in names else speaker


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
