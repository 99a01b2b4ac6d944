"""From an audio file to the features that a model sees."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from shard_tools.audio import read_waveform
from sstream.features.spectral import FeatureSettings, add_deltas, compute_features
from sstream.hmm.gmm import mean_and_variance, moments
from sstream.status import UNUSABLE_AUDIO, Status

_MIN_FRAMES = 5
_CLIPPED_SHARE = 0.1
_SILENT_RANGE = 4 / 32768
_MIN_VARIANCE = 1e-2


class RawFeatures(NamedTuple):
    """Half precision, as feature layers store them, so that cached and fresh features are the same."""

    matrix: np.ndarray
    status: Status

    def statistics(self) -> np.ndarray:
        """What this utterance adds to its speaker's statistics."""
        frames = self.matrix[:0] if self.status in UNUSABLE_AUDIO else self.matrix
        return moments(frames.astype(np.float64)).sum(axis=0)


def extract(audio: bytes | Path, settings: FeatureSettings) -> RawFeatures:
    waveform = read_waveform(audio, settings.rate)
    matrix = compute_features(waveform, settings).astype("<f2")
    if len(matrix) < _MIN_FRAMES:
        return RawFeatures(matrix, Status.TOO_SHORT)
    if np.ptp(waveform) < _SILENT_RANGE:
        return RawFeatures(matrix, Status.SILENT)
    clipped = np.count_nonzero(np.abs(waveform) > 0.99) > _CLIPPED_SHARE * len(waveform)
    return RawFeatures(matrix, Status.CLIPPED if clipped else Status.OK)


def normalize(matrix: np.ndarray, statistics: np.ndarray, settings: FeatureSettings) -> np.ndarray:
    """Zero mean and unit variance over the speaker whose `statistics` these are."""
    mean, variance = mean_and_variance(statistics)
    scale = np.maximum(variance, _MIN_VARIANCE) ** -0.5
    features = (matrix.astype(np.float32) - mean.astype(np.float32)) * scale.astype(np.float32)
    return add_deltas(features) if settings.kind == "mfcc" else features
