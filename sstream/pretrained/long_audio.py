"""Run a network over audio of any length, in bounded memory."""

from collections.abc import Callable

import numpy as np

WINDOW_SECONDS, _CONTEXT_SECONDS = 30, 3
_MIN_SECONDS = 0.1


def frames_in_windows(
    network: Callable[[np.ndarray], np.ndarray], waveform: np.ndarray, sample_rate: int, frame_seconds: float
) -> np.ndarray:
    """Return the network's [frames, ...]. Long audio is run in overlapping windows, of which the middles are kept."""
    waveform = np.pad(waveform, (0, max(round(_MIN_SECONDS * sample_rate) - len(waveform), 0)))
    stride = round(frame_seconds * sample_rate)
    context, window = (round(seconds / frame_seconds) for seconds in (_CONTEXT_SECONDS, WINDOW_SECONDS))
    pieces, start = [], 0
    while True:
        is_last = (start + window) * stride >= len(waveform)
        frames = network(waveform[start * stride : (start + window) * stride])
        pieces.append(frames[context if start else 0 : None if is_last else window - context])
        if is_last:
            return np.concatenate(pieces)
        start += window - 2 * context
