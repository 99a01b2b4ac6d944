"""Diarisation as in pyannote.audio (Bredin, 2023): find the speakers of each short window, and link them by voice.

The audio is read a few windows at a time. What is kept of each window is a byte for each frame, and its embeddings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import soxr
from scipy.optimize import linear_sum_assignment

from shard_tools.audio.recording import Recording
from shard_tools.sources.turns import Turn
from sstream.pretrained.speaker_embedding import SpeakerEmbedding, require_speaker_libraries
from sstream.pretrained.speaker_segmentation import (
    FIRST_FRAME_SAMPLE,
    FRAME_SAMPLES,
    SAMPLE_RATE,
    SPEAKERS_OF_CLASS,
    WINDOW_FRAMES,
    WINDOW_SECONDS,
    SpeakerSegmentation,
)
from sstream.steps.speakers.clustering import SAME_SPEAKER_DISTANCE, speaker_centres

_FRAME_SECONDS = FRAME_SAMPLES / SAMPLE_RATE
_STEP_FRAMES, _WINDOWS_AT_ONCE = 148, 16  # A step is 2.5 s.
_AUDIBLE_SECONDS, _RELIABLE_SECONDS = 0.2, 2.0
_SHORTEST_TURN_SECONDS, _BRIDGED_PAUSE_SECONDS = 0.25, 0.6


class Voices(NamedTuple):
    """The speakers of a recording's windows. `classes` is [windows, frames], and the others have a row for each voice.

    A voice is one of the three `slots` of one of the `windows`, and has so many `seconds` of speech with no overlap.
    """

    classes: np.ndarray
    windows: np.ndarray
    slots: np.ndarray
    seconds: np.ndarray
    embeddings: np.ndarray


class Diarizer:
    def __init__(self) -> None:
        require_speaker_libraries()
        self._segment, self._embed = SpeakerSegmentation(), SpeakerEmbedding()

    def __call__(self, recording: Recording, channel: int | None = None) -> list[Turn]:
        """Return the turns in order. The speakers are named speaker1, speaker2 and so on, as they first appear."""
        return link_voices(self.voices(recording, channel), recording.seconds)

    def voices(self, recording: Recording, channel: int | None = None) -> Voices:
        classes, found, embeddings = [], [], [np.zeros((0, 256), np.float32)]
        for first, windows in _windows(recording, channel):
            classes.append(self._segment(windows))
            waveforms = []
            for number, (window, active) in enumerate(zip(windows, SPEAKERS_OF_CLASS[classes[-1]], strict=True), first):
                frames = window[FIRST_FRAME_SAMPLE:][: WINDOW_FRAMES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
                alone = active & (active.sum(axis=1, keepdims=True) == 1)
                for slot in np.flatnonzero(active.sum(axis=0) * _FRAME_SECONDS >= _AUDIBLE_SECONDS):
                    seconds = alone[:, slot].sum() * _FRAME_SECONDS
                    waveforms.append(frames[(alone if seconds >= _AUDIBLE_SECONDS else active)[:, slot]].ravel())
                    found.append((number, slot, seconds))
            embeddings += [self._embed(waveforms)] if waveforms else []
        numbers, slots, lengths = np.array(found).reshape(-1, 3).T
        return Voices(
            np.concatenate(classes), numbers.astype(int), slots.astype(int), lengths, np.concatenate(embeddings)
        )


def link_voices(voices: Voices, seconds: float, distance: float = SAME_SPEAKER_DISTANCE) -> list[Turn]:
    """Give each voice a speaker, and let the windows that cover a frame vote on who speaks in it."""
    if not len(voices.windows):
        return []
    centres = speaker_centres(
        voices.embeddings[voices.seconds >= min(_RELIABLE_SECONDS, voices.seconds.max())], distance
    )
    likeness = voices.embeddings @ centres.T
    speakers = likeness.argmax(axis=1)
    for own in np.split(np.arange(len(speakers)), np.flatnonzero(np.diff(voices.windows)) + 1):
        # The voices of one window are different people. The one that is heard longer has more say.
        rows, chosen = linear_sum_assignment(likeness[own] * np.sqrt(voices.seconds[own, None] + 0.1), maximize=True)
        speakers[own[rows]] = chosen
    spans = sorted(
        (start, min(end, seconds), speaker) for speaker, start, end in _voted_spans(voices, speakers) if start < seconds
    )
    names = {speaker: f"speaker{number}" for number, speaker in enumerate(dict.fromkeys(span[2] for span in spans), 1)}
    return [Turn(round(start, 3), round(end, 3), names[speaker]) for start, end, speaker in spans]


def _voted_spans(voices: Voices, speakers: np.ndarray) -> Iterator[tuple[int, float, float]]:
    """The windows' mean count says how many people speak in a frame, and those with the most votes are taken."""
    frames = (len(voices.classes) - 1) * _STEP_FRAMES + WINDOW_FRAMES
    covering, heard = np.zeros((2, frames), np.uint8)
    for number, classes in enumerate(voices.classes):
        covering[number * _STEP_FRAMES :][:WINDOW_FRAMES] += 1
        heard[number * _STEP_FRAMES :][:WINDOW_FRAMES] += SPEAKERS_OF_CLASS[classes].sum(axis=1, dtype=np.uint8)
    leaders, most = np.full((2, frames), -1, np.int16), np.zeros((2, frames), np.uint8)
    for speaker in np.unique(speakers):
        votes = np.zeros(frames, np.uint8)
        for window, slot in zip(voices.windows[speakers == speaker], voices.slots[speakers == speaker], strict=True):
            votes[window * _STEP_FRAMES :][:WINDOW_FRAMES] += SPEAKERS_OF_CLASS[voices.classes[window], slot]
        is_first, is_second = votes > most[0], votes > most[1]
        leaders[1, is_second], most[1, is_second] = speaker, votes[is_second]
        leaders[1, is_first], most[1, is_first] = leaders[0, is_first], most[0, is_first]
        leaders[0, is_first], most[0, is_first] = speaker, votes[is_first]
    leaders[0, 2 * heard < covering] = leaders[1, 2 * heard < 3 * covering] = -1
    for speaker in np.unique(speakers):
        edges = np.flatnonzero(np.diff((leaders == speaker).any(axis=0), prepend=False, append=False))
        starts, ends = edges[::2], edges[1::2]
        # A short pause is bridged, unless somebody else speaks in it.
        parts = [
            (start - end) * _FRAME_SECONDS > _BRIDGED_PAUSE_SECONDS or (leaders[0, end:start] >= 0).any()
            for end, start in zip(ends, starts[1:], strict=False)
        ]
        for start, end in zip(compress(starts, [True, *parts]), compress(ends, [*parts, True]), strict=True):
            if (end - start) * _FRAME_SECONDS >= _SHORTEST_TURN_SECONDS:
                yield (
                    speaker,
                    *(float(each * FRAME_SAMPLES + FIRST_FRAME_SAMPLE) / SAMPLE_RATE for each in (start, end)),
                )  # type: ignore[misc]


def _windows(recording: Recording, channel: int | None) -> Iterator[tuple[int, np.ndarray]]:
    """Yield batches of windows [windows, samples], each with the number of its first. The last is filled with zeros."""
    step, size = _STEP_FRAMES * FRAME_SAMPLES, WINDOW_SECONDS * SAMPLE_RATE
    count = max(math.ceil((recording.seconds * SAMPLE_RATE - size) / step), 0) + 1
    for first in range(0, count, _WINDOWS_AT_ONCE):
        length = (min(count - first, _WINDOWS_AT_ONCE) - 1) * step + size
        start, end = (round(each * recording.rate / SAMPLE_RATE) for each in (first * step, first * step + length))
        samples = recording.read(start, min(end, recording.samples.frames), channel).mean(axis=1)
        samples = soxr.resample(samples, recording.rate, SAMPLE_RATE)[:length]
        yield (
            first,
            np.lib.stride_tricks.sliding_window_view(np.pad(samples, (0, length - len(samples))), size)[::step].copy(),
        )
