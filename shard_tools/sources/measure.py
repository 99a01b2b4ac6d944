"""Open a recording to settle what a table leaves unsaid, such as the unit of its times."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from shard_tools.audio.recording import count_channels, open_recording


class Measures(NamedTuple):
    seconds: float
    sample_rate: int


def measure(audio: Path | bytes) -> Measures | None:
    """Return the length and rate of audio. Unusable audio gives None; packing reports it later."""
    try:
        with open_recording(audio) as recording:
            return Measures(recording.seconds, recording.rate)
    except (OSError, ValueError):
        return None


def has_sides(audio: Path | bytes) -> bool:
    """Return whether audio has more than one channel."""
    return _channels(audio) > 1


def is_mono(audio: Path | bytes) -> bool:
    return _channels(audio) == 1


def _channels(audio: Path | bytes) -> int:
    """Return the number of channels, or 0 for unusable audio."""
    try:
        return count_channels(audio)
    except (OSError, ValueError):
        return 0
