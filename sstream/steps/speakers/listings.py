"""Cut the recordings of a source at the turns that diarisation finds."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing
from functools import cache, lru_cache, partial

import numpy as np

from shard_tools.audio.limits import AudioError
from shard_tools.audio.recording import open_recording
from shard_tools.cache import cache_folder
from shard_tools.disk_table import DiskTable
from shard_tools.manifest import encode_json, fingerprint, read_json
from shard_tools.packing.clips import ClipReader, Cutting
from shard_tools.packing.source_audio import content_of, digest_of
from shard_tools.sources.listing import Entry, Listing, Matrix
from shard_tools.sources.sides import named_speaker
from shard_tools.sources.turns import Turn, with_turns
from shard_tools.storage import LocalPath
from sstream.cluster.cluster import Cluster
from sstream.pretrained.speaker_embedding import require_speaker_libraries
from sstream.progress import Progress
from sstream.steps.speakers.diarize import Diarizer

_VERSION = 1  # Turns in the user's cache are used only if they were found with the same number.
_PADDING_SECONDS = 0.15


def diarized_listing(listing: Listing, cutting: Cutting, cluster: Cluster | None) -> Listing:
    """Diarise each recording that names no speaker and has no turns yet."""
    require_speaker_libraries()
    recordings = DiskTable()

    def whole_recordings() -> Iterator[Entry]:
        for entry in filter(_needs_turns, listing):
            if recordings.add(_key(entry)):
                yield entry._replace(text=None, span=None)

    wanted, found = list(whole_recordings()), DiskTable()
    with Progress("Finding the speakers", len(wanted)) as progress:
        results = (cluster.map if cluster else map)(partial(_boxed_turns, cutting=cutting), wanted)
        for entry, (turns,) in zip(wanted, results, strict=True):
            found.add(_key(entry), turns)
            progress.advance(1)

    @lru_cache(maxsize=16)
    def turns_of(key: str) -> list[Turn] | None:
        return None if (turns := found.get(key)) is None else [Turn(*turn) for turn in turns]

    return with_turns(listing, lambda entry: turns_of(_key(entry)) if _needs_turns(entry) else None)


def find_turns(entry: Entry, cutting: Cutting) -> list[Turn] | None:
    """Return the turns of an entry's whole recording, or None if it is to be cut as it would be without them.

    That holds for a recording with under two speakers, for a call with a channel for each side, and for unusable audio.
    """
    assert not isinstance(entry.audio, Matrix)
    channel = cutting.channel if entry.channel is None else entry.channel
    try:
        with closing(ClipReader(cutting)) as reader:
            if len(reader.sides(entry)) > 1:
                return None
            stored = LocalPath(
                cache_folder()
                / "turns"
                / fingerprint([_VERSION, reader.digest or digest_of(entry.audio), channel, cutting.track])
            )
        if not stored.exists():
            with open_recording(content_of(entry.audio), track=cutting.track) as recording:
                stored.write(encode_json({"turns": _padded(_diarizer()(recording, channel), recording.seconds)}))
    except AudioError:
        return None
    turns = [Turn(start, end, f"{entry.speaker}-{name}") for start, end, name, _ in read_json(stored)["turns"]]
    return turns if len({turn.speaker for turn in turns}) > 1 else None


def _padded(turns: list[Turn], seconds: float) -> list[Turn]:
    """Give each turn a little of the silence around it, so that no word is cut off. That makes no new overlap."""
    padded, reached = [], 0.0
    for number, turn in enumerate(turns):
        following = next(
            (other.start for other in turns[number + 1 : number + 20] if other.end > turn.end), 2 * seconds - turn.end
        )
        before, after = np.clip(
            [(turn.start - reached) / 2, (max(following, turn.end) - turn.end) / 2], 0, _PADDING_SECONDS
        )
        after = 0 if reached > turn.end else after
        padded.append(turn._replace(start=round(turn.start - float(before), 3), end=round(turn.end + float(after), 3)))
        reached = max(reached, turn.end)
    return padded


def _boxed_turns(entry: Entry, cutting: Cutting) -> tuple[list[Turn] | None]:
    """An actor must not return None."""
    return (find_turns(entry, cutting),)


def _needs_turns(entry: Entry) -> bool:
    return named_speaker(entry) is None and entry.overlapped is None and not isinstance(entry.audio, Matrix)


def _key(entry: Entry) -> str:
    return json.dumps([entry.audio, entry.channel, entry.speaker])


@cache
def _diarizer() -> Diarizer:
    return Diarizer()
