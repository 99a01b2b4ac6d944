"""A voice-activity detector that cuts a long recording at its pauses.

A frame is active if its level is well above the noise around it. The detector errs towards keeping sound: it drops
only quiet stretches of a second or more, and leaves it to the decoder to find that music or noise has no words.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.ndimage

FRAME_SECONDS = 0.01

_DIGITAL_SILENCE_DB = -100.0
_NOISE_BLOCK_FRAMES = 1000
_MARGIN_SHARE, _MAX_MARGIN_DB = 0.3, 10.0  # the share is of the gap between the noise and loud speech
_MIN_SOUND_FRAMES = 7
_MIN_PAUSE_FRAMES = 100
_SMOOTHING_FRAMES = 40


def frame_levels(blocks: Iterable[np.ndarray], frame_samples: int) -> np.ndarray:
    """Return the level of each frame in decibels. The signal is differenced first, which removes hum.

    Every block but the last must hold a whole number of frames.
    """
    powers = []
    for block in blocks:
        slope = np.pad(np.diff(block, prepend=block[0]), (0, -len(block) % frame_samples))
        powers.append(np.mean(slope.reshape(-1, frame_samples) ** 2, axis=1))
    return 10 * np.log10(np.maximum(np.concatenate(powers), 10 ** (_DIGITAL_SILENCE_DB / 10 - 1)))


def find_speech(levels: np.ndarray, longest: int, padding: int) -> Iterator[tuple[int, int]]:
    """Yield (start, end) ranges of at most `longest` frames that together cover all the speech.

    Each range includes `padding` frames of the pauses around it. Longer speech is cut where it is quietest.
    """
    active = scipy.ndimage.binary_opening(levels > _thresholds(levels), np.ones(_MIN_SOUND_FRAMES))
    starts, ends = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return
    pause = starts[1:] - ends[:-1] >= max(_MIN_PAUSE_FRAMES, 2 * padding)
    starts = np.maximum(starts[np.append(True, pause)] - padding, 0)
    ends = np.minimum(ends[np.append(pause, True)] + padding, len(levels))
    smoothed = scipy.ndimage.uniform_filter1d(levels, _SMOOTHING_FRAMES)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        while end - start > longest:
            earliest, latest = start + longest // 4, min(start + longest, end - longest // 4)
            cut = earliest + int(smoothed[earliest:latest].argmin())
            yield start, cut
            start = cut
        yield start, end


def _thresholds(levels: np.ndarray) -> np.ndarray:
    """Return the level above which each frame counts as active, from the noise level around the frame.

    If nothing in the recording is much louder than that noise, speech cannot be told from noise, and all sound is kept.
    """
    thresholds = np.full(len(levels), _DIGITAL_SILENCE_DB)
    audible = levels > _DIGITAL_SILENCE_DB
    loud = np.percentile(levels[audible], 99) if audible.any() else _DIGITAL_SILENCE_DB
    for first in range(0, len(levels), _NOISE_BLOCK_FRAMES):
        around = slice(max(first - _NOISE_BLOCK_FRAMES, 0), first + 2 * _NOISE_BLOCK_FRAMES)
        if audible[around].any():
            noise = np.percentile(levels[around][audible[around]], 5)
            margin = min(_MARGIN_SHARE * (loud - noise), _MAX_MARGIN_DB) if loud - noise > _MAX_MARGIN_DB else -np.inf
            thresholds[first : first + _NOISE_BLOCK_FRAMES] = max(noise + margin, _DIGITAL_SILENCE_DB)
    return thresholds
