"""Whisper always pays for 30 s, so speech is cut out of its utterances and packed into windows of that length."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sstream.pretrained.voice_activity import SAMPLE_RATE, STEP, STEP_SECONDS
from sstream.pretrained.whisper import Word
from sstream.ragged import offsets

SPEECH_FROM, _MIN_SPEECH_STEPS = 0.5, 4
_EDGE_FROM, _MARGIN_STEPS = 0.2, 8
_LONG_PAUSE_STEPS = 100
_WINDOW_STEPS = 29 * SAMPLE_RATE // STEP
_ANCHOR_SECONDS, _LEAD = 0.2, 0.1
_LOWEST_PEAK = 0.25
_GAP = np.zeros(SAMPLE_RATE // 4, np.float32)


class Stretch(NamedTuple):
    """Speech of the utterance `number`, which begins `start` seconds into it. It fits into one window.

    `speech` has the probability of speech in each `STEP` samples.
    """

    number: int
    start: float
    samples: np.ndarray
    speech: np.ndarray

    @property
    def seconds(self) -> float:
        return len(self.samples) / SAMPLE_RATE

    def part(self, first: int, end: int) -> Stretch:
        """Return the steps from `first` up to `end`."""
        samples = self.samples[first * STEP : end * STEP]
        return Stretch(self.number, self.start + float(first) * STEP_SECONDS, samples, self.speech[first:end])


def speech_stretches(number: int, waveform: np.ndarray, speech: np.ndarray) -> list[Stretch]:
    """Cut away the silence at an utterance's ends and its long pauses, and cut what is too long at its best pauses.

    `speech` has the probability of speech in each `STEP` samples. Without any speech, there is no stretch.
    """
    stretches, active = [], np.flatnonzero(speech > _EDGE_FROM)
    for steps in np.split(active, np.flatnonzero(np.diff(active) > _LONG_PAUSE_STEPS) + 1):
        if np.count_nonzero(speech[steps] > SPEECH_FROM) < _MIN_SPEECH_STEPS:
            continue
        first, end = max(steps[0] - _MARGIN_STEPS, 0), min(steps[-1] + 1 + _MARGIN_STEPS, len(speech))
        while first < end:
            cut = end
            if end - first > _WINDOW_STEPS:
                earliest, latest = first + _WINDOW_STEPS // 2, min(first + _WINDOW_STEPS, end - 4 * _MARGIN_STEPS)
                cut = (
                    earliest
                    + np.convolve(speech[earliest:latest], np.ones(_MARGIN_STEPS), "valid").argmin()
                    + _MARGIN_STEPS // 2
                )
            stretches.append(Stretch(number, 0.0, waveform, speech).part(first, cut))
            first = cut
    return stretches


def pack_windows(stretches: Sequence[Stretch]) -> list[list[Stretch]]:
    """Put each stretch into the first window that has room for it."""
    windows: list[list[Stretch]] = []
    rooms: list[int] = []
    for stretch in stretches:
        at = next((n for n, room in enumerate(rooms) if len(stretch.samples) <= room), len(rooms))
        if at == len(rooms):
            windows.append([])
            rooms.append(_WINDOW_STEPS * STEP)
        windows[at].append(stretch)
        rooms[at] -= len(stretch.samples) + len(_GAP)
    return windows


def window_audio(window: Sequence[Stretch]) -> np.ndarray:
    """Join a window's stretches. Quiet ones are made louder, since Whisper takes them for background."""
    gains = [max(_LOWEST_PEAK / float(np.abs(stretch.samples).max() or 1), 1) for stretch in window]
    return np.concatenate(
        [piece for each, gain in zip(window, gains, strict=True) for piece in (gain * each.samples, _GAP)]
    )


def window_starts(window: Sequence[Stretch]) -> np.ndarray:
    """Return the second of the window at which each stretch starts, and last the window's length."""
    return offsets(np.array([len(stretch.samples) + len(_GAP) for stretch in window])) / SAMPLE_RATE


def split_words(window: Sequence[Stretch], words: Sequence[Word]) -> list[list[Word]]:
    """Give each word back to its stretch, with times from the start of the utterance.

    Whisper's alignment stretches a word back over the pause before it, so a word belongs where it is about to end.
    """
    starts = window_starts(window)
    found: list[list[Word]] = [[] for _ in window]
    for word in words:
        at = (
            min(bisect_right(starts, max(word.end - _ANCHOR_SECONDS, (word.start + word.end) / 2) + _LEAD), len(window))
            - 1
        )
        start, end = (
            np.clip([word.start - starts[at], word.end - starts[at]], 0, window[at].seconds) + window[at].start
        ).tolist()
        found[at].append(word._replace(start=start, end=end))
    return found
