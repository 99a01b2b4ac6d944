"""Cut recordings at the turns of their speakers, and mark where two speak at once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from shard_tools.sources.listing import Entry, Listing
from shard_tools.sources.records import segment_id
from shard_tools.sources.sides import as_side, empty_like, named_speaker
from shard_tools.text import Line

_SHORTEST_TURN_SECONDS = 0.1


class Turn(NamedTuple):
    """A stretch of one speaker's speech, in seconds. `channel` counts from 0, and is None unless there are several."""

    start: float
    end: float
    speaker: str
    channel: int | None = None


def with_turns(listing: Listing, turns_of: Callable[[Entry], Sequence[Turn] | None]) -> Listing:
    """Replace each entry of a recording whose turns are known by its `entries_of_turns`."""
    cut, uncut = empty_like(listing), list[str]()
    for entry in listing:
        turns = turns_of(entry)
        for each in [entry] if turns is None else entries_of_turns(entry, turns):
            key = next(key for key in chain([each.id], (f"{each.id}-{n}" for n in count(2))) if key not in cut)
            cut.add(each._replace(id=key), Line(Path(str(entry.audio)), 0, ""), listing.split_of(entry))
        if turns is not None and entry.text is not None and entry.span is None and len({t.speaker for t in turns}) > 1:
            uncut.append(entry.id)
        elif turns is not None and not turns and entry.text is None:
            cut.skip(entry.id, f"{entry.audio} has no speaker's turn")
    if uncut:
        cut.notes.append(
            f"{len(uncut):,} recordings, such as {uncut[0]}, have several speakers and a transcript without times, so "
            "they are not cut at their turns. `sstream segment` gives such a transcript its times."
        )
    return cut


def entries_of_turns(entry: Entry, turns: Sequence[Turn]) -> Iterator[Entry]:
    """Yield an entry for each turn of an untranscribed recording.

    A segment or a transcript stays whole. It gets the speaker who says most of it, unless it names one.
    """
    turns = [turn for turn in turns if None in (turn.channel, entry.channel) or turn.channel == entry.channel]
    if entry.text is None and entry.span is None:
        for turn in (turn for turn in turns if turn.end - turn.start >= _SHORTEST_TURN_SECONDS):
            own = entry if turn.channel is None or entry.channel is not None else as_side(entry, turn.channel)
            key, overlapped = segment_id(own.id, *turn[:2]), _overlaps([turn], turns)
            yield own._replace(id=key, speaker=turn.speaker, span=(turn.start, turn.end), overlapped=overlapped)
        return
    start, end = entry.span or (0.0, math.inf)
    inside = [turn for turn in turns if turn.start < end and turn.end > start]
    seconds = defaultdict[str, float](float)
    for turn in inside:
        seconds[turn.speaker] += min(turn.end, end) - max(turn.start, start)
    speaker = entry.speaker if named_speaker(entry) or not seconds else max(seconds, key=seconds.__getitem__)
    yield entry._replace(speaker=speaker, overlapped=_overlaps(inside, inside) or None)


def _overlaps(own: Iterable[Turn], everyone: Sequence[Turn]) -> list[list[float]]:
    """Return the stretches of `own` in which another speaker is heard on the same channel, in order and merged."""
    spans = sorted(
        [max(turn.start, other.start), min(turn.end, other.end)]
        for turn in own
        for other in everyone
        if other.start < turn.end
        and other.end > turn.start
        and other.speaker != turn.speaker
        and other.channel == turn.channel
    )
    merged: list[list[float]] = []
    for span in spans:
        if merged and span[0] <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], span[1])
        else:
            merged.append(span)
    return merged
