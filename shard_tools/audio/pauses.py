"""A voice-activity detector that cuts a long recording at its pauses.

Noise seldom covers all frequencies alike, so each octave is compared with its own noise floor, which is its lowest
level in the ten seconds around. A frame is active if any octave is further above its floor than steady noise ever gets.
The loudness of other speech plays no part in that, so a quiet speaker is kept beside a loud one.

The detector errs towards keeping sound. It drops only a second or more of silence or steady noise, and leaves it to the
decoder to find that music, babble or a cough has no words.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft
from scipy import ndimage

FRAME_SECONDS = 0.01

# The bands' edges in hertz, and how far above its floor each is active. Noise wavers more in a narrow band.
_BAND_EDGES = np.array([100, 400, 800, 1600, 3200, 8000])
_MARGINS_DB = np.array([7.5, 6.5, 5.0, 4.0, 4.0])
_LOWEST_DB, _DIGITAL_SILENCE_DB = -120.0, -110.0
_CLICK_FILTER_FRAMES, _SMOOTHING_FRAMES, _FLOOR_FRAMES = 5, 21, 1001
_BLOCK_FRAMES = 30_000
# Sound that is only faintly above the noise may go on below it, so up to `_DOUBT_FRAMES` more are kept on each side.
_FAINT_DB, _CLEAR_DB, _DOUBT_FRAMES = 10.0, 20.0, 60
_MIN_PAUSE_FRAMES = 100
_CUT_FRAMES = 30


def frame_levels(blocks: Iterable[np.ndarray], frame_samples: int) -> np.ndarray:
    """Return the levels [frames, bands] in decibels. The signal is differenced first, which keeps hum out of them.

    Every block but the last must hold a whole number of frames.
    """
    hertz = np.arange(frame_samples // 2 + 1) / FRAME_SECONDS
    # A band of which the sample rate leaves only a part is joined to the one below it.
    edges = _BAND_EDGES[: max(np.searchsorted(_BAND_EDGES, hertz[-1], "right") - 1, 1)]
    band_of_bin = np.digitize(hertz, [*edges, _BAND_EDGES[-1]]) - 1
    in_band = (band_of_bin[:, None] == np.arange(len(edges))).astype(np.float32)
    taper, levels = np.hanning(frame_samples + 2)[1:-1].astype(np.float32), []
    for block in blocks:
        slope = np.pad(np.diff(block, prepend=block[0]), (0, -len(block) % frame_samples))
        spectra = scipy.fft.rfft(slope.reshape(-1, frame_samples) * taper, norm="forward")
        levels.append(_decibels(np.abs(spectra) ** 2 @ in_band).astype(np.float16))
    return np.concatenate(levels)


def find_speech(levels: np.ndarray, longest: int, padding: int) -> Iterator[tuple[int, int]]:
    """Yield (start, end) ranges of at most `longest` frames that together cover all the speech.

    Each range includes `padding` frames of the pauses around it. Longer speech is cut where it is quietest.
    """
    levels = levels.reshape(len(levels), -1)
    starts, ends = _runs(_active_frames(levels))
    if not len(starts):
        return
    pause = starts[1:] - ends[:-1] >= max(_MIN_PAUSE_FRAMES, 2 * padding)
    starts = np.maximum(starts[np.append(True, pause)] - padding, 0)
    ends = np.minimum(ends[np.append(pause, True)] + padding, len(levels))
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        while end - start > longest:
            cut = quietest_frame(levels, start + longest // 4, min(start + longest, end - longest // 4))
            yield start, cut
            start = cut
        yield start, end


def sound_share(samples: np.ndarray, rate: int) -> float:
    """Return the share of the frames that stand out from the steady noise. Those may be speech, or any other sound."""
    if len(samples) < (step := round(rate * FRAME_SECONDS)):
        return 0.0
    return float(np.mean(_excess_over_noise(frame_levels([samples], step)) > 0))


def quietest_frame(levels: np.ndarray, first: int, end: int) -> int:
    """Return the frame from `first` up to `end` that is likeliest to lie between two words."""
    before = min(first, _CUT_FRAMES)
    around = levels[first - before : end + _CUT_FRAMES].mean(axis=1, dtype=np.float32)
    return first + int(ndimage.uniform_filter1d(around, _CUT_FRAMES)[before : before + end - first].argmin())


def _active_frames(levels: np.ndarray) -> np.ndarray:
    """Tell for each frame whether it may hold speech. If nothing stands out from the noise, all sound may."""
    excess = np.empty(len(levels), np.float32)
    for first in range(0, len(levels), _BLOCK_FRAMES):
        before = min(first, _FLOOR_FRAMES)
        around = levels[first - before : first + _BLOCK_FRAMES + _FLOOR_FRAMES]
        excess[first : first + _BLOCK_FRAMES] = _excess_over_noise(around)[before : before + _BLOCK_FRAMES]
    audible = levels.max(axis=1) > _DIGITAL_SILENCE_DB
    if excess.max() < _FAINT_DB / 2:
        return audible
    active = np.zeros(len(levels), bool)
    for start, end in zip(*_runs(excess > 0), strict=True):
        peak = excess[max(start - _MIN_PAUSE_FRAMES, 0) : end + _MIN_PAUSE_FRAMES].max()
        # Smoothing has widened a clear sound by half of its frames on each side, which is taken back here.
        reach = round(np.interp(peak, [_FAINT_DB, _CLEAR_DB], [_DOUBT_FRAMES, -(_SMOOTHING_FRAMES // 2)]))
        middle = (start + end) // 2
        active[np.clip(start - reach, 0, middle) : max(end + reach, middle + 1)] = True
    return active & audible


def _excess_over_noise(levels: np.ndarray) -> np.ndarray:
    """Return by how many decibels each frame's clearest band is above the level from which it is active."""
    excesses = []
    for band, margin in zip(levels.T.astype(np.float64), _MARGINS_DB, strict=False):
        powers = 10 ** (ndimage.median_filter(band, _CLICK_FILTER_FRAMES) / 10)
        smoothed = _decibels(ndimage.uniform_filter1d(powers, _SMOOTHING_FRAMES))
        excesses.append(smoothed - ndimage.minimum_filter1d(smoothed, _FLOOR_FRAMES) - margin)
    return np.max(excesses, axis=0)


def _runs(flags: np.ndarray) -> np.ndarray:
    """Return the starts and the ends of the runs of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T


def _decibels(powers: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(powers, 10 ** (_LOWEST_DB / 10)))
