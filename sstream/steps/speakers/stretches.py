"""Find the stretches of a recording in which one person speaks, and those in which two do.

pyannote's segmentation looks at windows of 10 s, and the windows that cover a frame vote on it. It tells well how many
speak and where the speaker changes, but often takes two people in one window for one. So who speaks is left open here.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import soxr
from scipy import ndimage

from shard_tools.audio.recording import Recording
from sstream.pretrained.speaker_segmentation import (
    FIRST_FRAME_SAMPLE,
    FRAME_SAMPLES,
    SAMPLE_RATE,
    SPEAKERS_OF_CLASS,
    WINDOW_FRAMES,
    WINDOW_SECONDS,
    SpeakerSegmentation,
)

_STEP_FRAMES, _WINDOWS_AT_ONCE = 148, 8  # A step is 2.5 s.
_CHANGE_FRAMES, _SHORTEST_FRAMES = 17, 6


class Stretches(NamedTuple):
    """The start and end seconds [stretches, 2] of each kind of speech, in order, and each window's own classes."""

    alone: np.ndarray
    overlapped: np.ndarray
    classes: np.ndarray

    def local_speakers(self, seconds: np.ndarray) -> Any:
        """Return a sparse matrix [moments, windows · 3] of which of each window's speakers a moment has."""
        frames = ((seconds * SAMPLE_RATE - FIRST_FRAME_SAMPLE) // FRAME_SAMPLES).astype(int)[:, None]
        windows = frames // _STEP_FRAMES - np.arange(-(-WINDOW_FRAMES // _STEP_FRAMES))
        places = frames - windows * _STEP_FRAMES
        moments, at = np.nonzero((windows >= 0) & (windows < len(self.classes)) & (places < WINDOW_FRAMES))
        windows, places = windows[moments, at], places[moments, at]
        found, slots = np.nonzero(SPEAKERS_OF_CLASS[self.classes[windows, places]])
        shape = len(seconds), 3 * len(self.classes)
        return scipy.sparse.csr_array(
            (np.ones(len(found), np.float32), (moments[found], 3 * windows[found] + slots)), shape
        )


def find_stretches(recording: Recording, channel: int | None, segment: SpeakerSegmentation) -> Stretches:
    """A stretch ends at a pause, at an overlap, and where most windows hear another speaker take over."""
    count = max(math.ceil((recording.seconds - WINDOW_SECONDS) * SAMPLE_RATE / (_STEP_FRAMES * FRAME_SAMPLES)), 0) + 1
    covering, heard, changes = np.zeros((3, (count - 1) * _STEP_FRAMES + WINDOW_FRAMES), np.uint8)
    of_window = np.empty((count, WINDOW_FRAMES), np.uint8)
    for first in range(0, count, _WINDOWS_AT_ONCE):
        windows = _windows(recording, channel, first, min(count - first, _WINDOWS_AT_ONCE))
        for number, classes in enumerate(segment(windows), first):
            own = slice(number * _STEP_FRAMES, number * _STEP_FRAMES + WINDOW_FRAMES)
            of_window[number] = classes
            covering[own] += 1
            heard[own] += SPEAKERS_OF_CLASS[classes].sum(axis=1, dtype=np.uint8)
            changes[own] += ndimage.maximum_filter1d(np.diff(classes, prepend=classes[0]) != 0, _CHANGE_FRAMES)
    is_overlapped = 2 * heard >= 3 * covering
    is_alone = (2 * heard >= covering) & ~is_overlapped
    is_alone[_runs(2 * changes >= covering).sum(axis=1) // 2] = False

    def in_seconds(flags: np.ndarray) -> np.ndarray:
        spans = np.minimum((_runs(flags) * FRAME_SAMPLES + FIRST_FRAME_SAMPLE) / SAMPLE_RATE, recording.seconds)
        return spans[np.diff(spans)[:, 0] >= _SHORTEST_FRAMES * FRAME_SAMPLES / SAMPLE_RATE]

    return Stretches(in_seconds(is_alone), in_seconds(is_overlapped), of_window)


def read_seconds(recording: Recording, channel: int | None, start: float, end: float) -> np.ndarray:
    """Return some of a recording in mono, at the rate of the networks."""
    first, last = round(start * recording.rate), min(round(end * recording.rate), recording.samples.frames)
    return np.asarray(soxr.resample(recording.read(first, last, channel).mean(axis=1), recording.rate, SAMPLE_RATE))


def _windows(recording: Recording, channel: int | None, first: int, count: int) -> np.ndarray:
    """Return [windows, samples]. The last window of a recording is filled with zeros."""
    step, size = _STEP_FRAMES * FRAME_SAMPLES, WINDOW_SECONDS * SAMPLE_RATE
    start, length = first * step, (count - 1) * step + size
    samples = read_seconds(recording, channel, start / SAMPLE_RATE, (start + length) / SAMPLE_RATE)[:length]
    return np.lib.stride_tricks.sliding_window_view(np.pad(samples, (0, length - len(samples))), size)[::step].copy()


def _runs(flags: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
