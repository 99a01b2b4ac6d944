"""Run a network over audio of any length, in bounded memory: in overlapping windows, of which the middles are kept."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

WINDOW_SECONDS, _CONTEXT_SECONDS = 30, 3
_MIN_SECONDS = 0.1


class AudioWindow(NamedTuple):
    """`kept` says which of the network's frames for these samples are used."""

    samples: np.ndarray
    kept: slice


def audio_windows(
    waveform: np.ndarray, sample_rate: int, frame_seconds: float, window_seconds: float = WINDOW_SECONDS
) -> Iterator[AudioWindow]:
    if (lacking := round(_MIN_SECONDS * sample_rate) - len(waveform)) > 0:
        waveform = np.pad(waveform, (0, lacking))
    stride, start = round(frame_seconds * sample_rate), 0
    context, window = (round(seconds / frame_seconds) for seconds in (_CONTEXT_SECONDS, window_seconds))
    while True:
        is_last = (start + window) * stride >= len(waveform)
        kept = slice(context if start else 0, None if is_last else window - context)
        yield AudioWindow(waveform[start * stride : (start + window) * stride], kept)
        if is_last:
            return
        start += window - 2 * context


def frames_in_windows(
    network: Callable[[np.ndarray], np.ndarray], waveform: np.ndarray, sample_rate: int, frame_seconds: float
) -> np.ndarray:
    """Return the network's [frames, ...] for a waveform, one window at a time."""
    windows = audio_windows(waveform, sample_rate, frame_seconds)
    return np.concatenate([network(samples)[kept] for samples, kept in windows])
