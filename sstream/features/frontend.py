"""From an audio file to the features that a model sees."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from shard_tools.audio import read_waveform
from shard_tools.errors import InputError
from shard_tools.matrices import decode_matrix, is_matrix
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


def extract(audio: bytes | Path, settings: FeatureSettings, speed: float = 1.0) -> RawFeatures:
    if is_matrix(audio) or settings.kind == "stored":
        return _stored(audio, settings, speed)
    waveform = read_waveform(audio, settings.rate, speed)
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
    return add_deltas(features) if settings.deltas else features


def _stored(data: bytes | Path, settings: FeatureSettings, speed: float) -> RawFeatures:
    if not (isinstance(data, bytes) and is_matrix(data)):
        raise InputError("the model was trained on features from feats.scp, so it cannot take audio")
    if settings.kind != "stored" or speed != 1:
        raise InputError("the corpus holds features from feats.scp and no audio, so no others can be computed")
    if (matrix := decode_matrix(data)).shape[1] != settings.bins:
        raise InputError(f"the corpus has features of dimension {matrix.shape[1]}, where {settings.bins} are expected")
    half = np.clip(matrix, *np.finfo(np.float16).max * np.array([-1, 1])).astype("<f2")
    return RawFeatures(half, Status.TOO_SHORT if len(matrix) < _MIN_FRAMES else Status.OK)
