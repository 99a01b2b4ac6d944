"""Find the entries of a listing that an existing corpus does not have yet."""

from __future__ import annotations

import re
from collections.abc import Callable

from shard_tools.channels import side_name
from shard_tools.clips import channels_of
from shard_tools.corpus import Corpus
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.manifest import read_json
from shard_tools.pack_group import Remark, group_number, origin, record_file
from shard_tools.sides import add_entry, as_side, empty_like
from shard_tools.sources.listing import Entry, Listing

_PIECE_TIMES = re.compile(r"-\d{8,}-\d{8,}$")
_CHANNEL_UNKNOWN = "the corpus has the audio from a version that did not record its channel, so it is not added again"


def new_entries(listing: Listing, corpus: Corpus, channel: int | None, remark: Callable[[Remark], object]) -> Listing:
    """Return the entries of `listing` that the corpus lacks. `channel` is for the entries that name none.

    Another channel of audio that the corpus has is new. If its id is taken, it gets the channel's letter.
    """
    if corpus.parent is not None:
        raise InputError(f"{corpus.location} is a subset, so nothing can be appended to it")
    packed, new = _PackedAudio(corpus), empty_like(listing)
    for entry in listing:
        wanted = channel if entry.channel is None else entry.channel
        if packed.has(entry, wanted):
            continue
        others = [other for other in packed.channels if packed.holds(entry, other)]
        if others and wanted is None:
            packed.has(entry, others[0])
            continue
        if wanted is not None and others:
            if None in others and channels_of(entry.audio) == 1 and packed.has(entry, None):
                continue
            if packed.lacks_channel(entry) and packed.has(entry, None):
                remark(Remark(entry.id, _CHANNEL_UNKNOWN))
                continue
            if entry.id in packed.names:
                entry = as_side(entry, wanted)
        if wanted is not None and entry.speaker == entry.recording and packed.has_other_side(entry, wanted):
            entry = entry._replace(speaker=side_name(entry.speaker, wanted))
        if entry.id in packed.names:
            raise packed.clash(entry)
        add_entry(new, entry)
    return new


class _PackedAudio:
    """What a corpus holds: the `names` that are taken, its `channels`, and the `origin` of each packed entry."""

    def __init__(self, corpus: Corpus) -> None:
        self._location = corpus.location
        self._origins, self._without_channel, self._sides = DiskTable(), DiskTable(), DiskTable()
        self.names = DiskTable()
        self.channels: dict[int | None, None] = {None: None}
        for number in dict.fromkeys(group_number(shard.name) for shard in corpus.shards):
            file = record_file(corpus.location, number)
            record = read_json(file) if file.exists() else {"origins": {}}
            for place, content in record["origins"].items():
                self._origins.add(place, content)
                if not record.get("has_channels"):
                    self._without_channel.add(place)
        for utterance in corpus:
            self.names.add(utterance.id)
            if utterance.text is None:  # the utterance may be a piece of an entry that was cut at its pauses
                self.names.add(_PIECE_TIMES.sub("", utterance.id))
            if utterance.channel is not None:
                self.channels[utterance.channel] = None
                self._sides.add(f"{utterance.speaker}\0{utterance.channel}")

    def holds(self, entry: Entry, channel: int | None) -> bool:
        """Return whether this channel of the entry's audio is packed. None means all channels, mixed."""
        return origin(entry, channel)[0] in self._origins

    def has(self, entry: Entry, channel: int | None) -> bool:
        """Return the same as `holds`, but refuse audio that was packed with another size or text."""
        place, content = origin(entry, channel)
        known = self._origins.get(place)
        if known not in (None, content):
            raise self.clash(entry)
        return known is not None

    def lacks_channel(self, entry: Entry) -> bool:
        """Return whether the entry's audio was packed without a record of which channel was kept."""
        return origin(entry, None)[0] in self._without_channel

    def has_other_side(self, entry: Entry, channel: int) -> bool:
        return any(f"{entry.speaker}\0{other}" in self._sides for other in self.channels if other != channel)

    def clash(self, entry: Entry) -> InputError:
        return InputError(
            f"{self._location} already has {entry.id}, from another file or with other text. "
            "An append only adds: leave it out, or pack into a new folder"
        )
