"""The first alignment of a monophone system, made without a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import Lexicon

_LONG_SILENCE_FRAMES = 100
_SMOOTHING_FRAMES = 9
_SPEECH_THRESHOLD = 0.4  # as a share of the gap between quiet and loud frames


def flat_alignment(words: Sequence[str], lexicon: Lexicon, hmm: Hmm, levels: np.ndarray) -> np.ndarray | None:
    """Return an alignment with silence at both ends and equal time per state, or None if the audio is too short.

    `levels` is any measure of each frame's loudness. A long quiet stretch at either end is aligned entirely to silence.
    Otherwise the speech phones would learn to model silence, and realignment would never undo that.
    """
    silence, shortest = np.array([hmm.phones.silence]), len(hmm.transitions.topologies[hmm.phones.silence])
    spoken = np.array([p for word in words for p in hmm.phones.spell(lexicon.pronounce(word)[0].phones)], np.int64)
    if (len(spoken) + 2) * shortest > len(levels):
        return None
    before, after = _long_silences(levels)
    inner = np.concatenate([silence[:0] if before else silence, spoken, silence[:0] if after else silence])
    if not 0 < len(inner) * shortest <= len(levels) - before - after:
        before, inner, after = 0, np.concatenate([silence, spoken, silence]), 0
    stretches = (silence, before), (inner, len(levels) - before - after), (silence, after)
    return np.concatenate([even_labels(phones, hmm, frames) for phones, frames in stretches if frames])


def even_labels(phones: np.ndarray, hmm: Hmm, frames: int) -> np.ndarray:
    """Return an alignment of `frames` frames that gives equal time to each state of `phones`, ignoring context."""
    transitions = hmm.transitions
    windows = np.repeat(phones[:, None], hmm.tree.width, axis=1)
    topology = transitions.topologies[hmm.phones.silence]
    rows = np.column_stack([hmm.state_rows(windows, topology, state) for state in range(len(topology))]).ravel()
    forward = transitions.first_label[rows + 1] - 1
    starts = np.arange(len(rows) + 1) * frames // len(rows)
    labels = np.repeat(transitions.loop[forward], np.diff(starts))
    labels[starts[:-1]] = forward
    return labels


def _long_silences(levels: np.ndarray) -> tuple[int, int]:
    """Return the number of quiet frames at the start and at the end. A short stretch counts as 0."""
    smooth = scipy.ndimage.median_filter(levels, _SMOOTHING_FRAMES)
    quiet, loud = np.percentile(smooth, [5, 95])
    is_speech = smooth > quiet + _SPEECH_THRESHOLD * (loud - quiet)
    before, after = (int(each.argmax()) for each in (is_speech, is_speech[::-1]))
    return (before if before >= _LONG_SILENCE_FRAMES else 0), (after if after >= _LONG_SILENCE_FRAMES else 0)
