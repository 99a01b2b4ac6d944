"""From an audio file to the features that a model sees."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from shard_tools.audio import read_waveform
from shard_tools.errors import InputError
from shard_tools.matrices import decode_matrix, is_matrix
from sstream.features.settings import FeatureSettings
from sstream.features.spectral import add_deltas, compute_features
from sstream.kernel import kernel
from sstream.status import UNUSABLE_AUDIO, Status

_MIN_FRAMES = 5
_CLIPPED_SHARE = 0.1
_SILENT_RANGE = 4 / 32768
_FULL_SCALE = 0.99
_MIN_VARIANCE = 1e-2


class RawFeatures(NamedTuple):
    matrix: np.ndarray
    status: Status

    def statistics(self) -> np.ndarray:
        """What this utterance adds to its speaker's statistics: the sum of [1, x, x²]."""
        return _sum_moments(self.matrix[:0] if self.status in UNUSABLE_AUDIO else self.matrix)

    def rounded(self) -> RawFeatures:
        """To the half precision of feature layers, so that cached and fresh features are the same."""
        limit = np.finfo(np.float16).max
        return self._replace(matrix=self.matrix.clip(-limit, limit).astype(np.float16).astype(np.float32))


def extract(audio: bytes | Path, settings: FeatureSettings, speed: float = 1.0) -> RawFeatures:
    if is_matrix(audio) or settings.kind == "stored":
        return _stored(audio, settings, speed)
    waveform = read_waveform(audio, settings.rate, speed)
    matrix = compute_features(waveform, settings)
    if len(matrix) < _MIN_FRAMES:
        return RawFeatures(matrix, Status.TOO_SHORT)
    low, high = waveform.min(), waveform.max()
    if high - low < _SILENT_RANGE:
        return RawFeatures(matrix, Status.SILENT)
    clipped = max(high, -low) > _FULL_SCALE and np.mean(np.abs(waveform) > _FULL_SCALE) > _CLIPPED_SHARE
    return RawFeatures(matrix, Status.CLIPPED if clipped else Status.OK)


def normalize(matrix: np.ndarray, statistics: np.ndarray, settings: FeatureSettings) -> np.ndarray:
    """Zero mean and unit variance over the speaker whose `statistics` these are."""
    features = _standardize(matrix, statistics)
    return add_deltas(features) if settings.deltas else features


def _stored(data: bytes | Path, settings: FeatureSettings, speed: float) -> RawFeatures:
    if not (isinstance(data, bytes) and is_matrix(data)):
        raise InputError("the model was trained on features from feats.scp, so it cannot take audio")
    if settings.kind != "stored" or speed != 1:
        raise InputError("the corpus holds features from feats.scp and no audio, so no others can be computed")
    if (matrix := decode_matrix(data)).shape[1] != settings.bins:
        raise InputError(f"the corpus has features of dimension {matrix.shape[1]}, where {settings.bins} are expected")
    return RawFeatures(matrix, Status.TOO_SHORT if len(matrix) < _MIN_FRAMES else Status.OK)


@kernel
def _sum_moments(matrix: np.ndarray) -> np.ndarray:
    size = matrix.shape[1]
    total = np.zeros(1 + 2 * size)
    total[0], sums, squares = len(matrix), total[1 : 1 + size], total[1 + size :]
    for frame in range(len(matrix)):
        for n in range(size):
            sums[n] += matrix[frame, n]
            squares[n] += np.float64(matrix[frame, n]) ** 2
    return total


@kernel
def _standardize(matrix: np.ndarray, statistics: np.ndarray) -> np.ndarray:
    size, count = matrix.shape[1], max(statistics[0], 1)
    mean = np.empty(size, np.float32)
    scale = np.empty(size, np.float32)
    features = np.empty_like(matrix)
    for n in range(size):
        mean[n] = statistics[1 + n] / count
        scale[n] = max(statistics[1 + size + n] / count - (statistics[1 + n] / count) ** 2, _MIN_VARIANCE) ** -0.5
    for frame in range(len(matrix)):
        for n in range(size):
            features[frame, n] = (matrix[frame, n] - mean[n]) * scale[n]
    return features
