"""Bring cues whose file does not name the unit of their times to seconds."""

from __future__ import annotations

from shard_tools.sources.measure import Measures
from shard_tools.sources.tables.time_units import TimedAudio, in_unit, possible_units
from shard_tools.sources.timed.cue import Cue


def in_seconds(cues: list[Cue], measures: Measures, usual_unit: str) -> list[Cue]:
    """Convert the times from the one unit in which they fit their audio, or else from `usual_unit`."""
    timed = [TimedAudio(measures, [(cue.start, cue.end) for cue in cues])]
    units = possible_units(timed)
    spans = in_unit(timed, units[0] if len(units) == 1 else usual_unit)[0].spans
    return [cue._replace(start=start, end=end) for cue, (start, end) in zip(cues, spans, strict=True)]
