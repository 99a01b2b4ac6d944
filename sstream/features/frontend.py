"""A frontend turns an audio file into the frames that a model sees."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import scipy.ndimage

from shard_tools.audio.matrices import is_matrix
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.features.pitch import PITCH_FEATURES
from sstream.features.settings import FeatureSettings
from sstream.kernel import kernel
from sstream.status import UNUSABLE_AUDIO, Status

MIN_FRAMES = 5
_CLIPPED_SHARE = 0.1
_SILENT_RANGE = 4 / 32768
_FULL_SCALE = 0.99
MIN_VARIANCE = 1e-2


class RawFeatures(NamedTuple):
    matrix: np.ndarray
    status: Status

    def statistics(self) -> np.ndarray:
        """Return this utterance's contribution to its speaker's statistics: the sum of [1, x, x²] over frames."""
        return _sum_moments(self.matrix[:0] if self.status in UNUSABLE_AUDIO else self.matrix)

    def rounded(self) -> RawFeatures:
        """Round to the half precision of feature layers, so that cached and freshly computed features are equal."""
        limit = np.finfo(np.float16).max
        return self._replace(matrix=self.matrix.clip(-limit, limit).astype(np.float16).astype(np.float32))


class Speaker(NamedTuple):
    """What is known of a speaker: the sum of their utterances' `statistics`, and their affine `transform`."""

    statistics: np.ndarray
    transform: np.ndarray | None = None


class Encoder(Protocol):
    """A network that gives [frames, width] for a waveform."""

    @property
    def sample_rate(self) -> int: ...

    def __call__(self, waveform: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Frontend(ABC):
    """Computes features, and refuses settings that it cannot follow. `encoder` is for a frontend that is a network."""

    settings: FeatureSettings
    encoder: Encoder | None = field(default=None, kw_only=True)

    is_waveform: ClassVar[bool] = False
    """Whether it gives the samples themselves. They are never stored, and a stream gives them with their words."""
    needs_encoder: ClassVar[bool] = False
    needs_audio: ClassVar[bool] = False
    """Whether the features of a corpus that was packed from feats.scp cannot take its place."""
    takes_transform: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.needs_encoder != (self.settings.encoder is not None):
            raise InputError("features: the kind `encoder` and the name of an encoder go together: use --encoder")
        if self.needs_audio and self.settings.deltas:
            raise InputError(f"features of the kind `{self.settings.kind}` take no deltas")

    @property
    def sample_rate(self) -> int:
        return self.settings.rate

    @property
    def raw_dimension(self) -> int:
        """The dimension of the features before deltas or a transform."""
        return self.settings.bins + PITCH_FEATURES * self.settings.pitch

    @property
    def dimension(self) -> int:
        return self.raw_dimension * (3 if self.settings.deltas else 1)

    @property
    def rows_per_frame(self) -> int:
        """How many rows of the features make one frame."""
        return 1

    @property
    def is_spectrum(self) -> bool:
        """Whether neighbouring feature dimensions are neighbouring frequencies."""
        return False

    def read(self, audio: bytes, speed: float = 1.0) -> np.ndarray:
        """Decode an audio file into the input of `compute`."""
        if is_matrix(audio):
            raise InputError(
                f"the corpus holds features from feats.scp and no audio, which the kind `{self.settings.kind}` needs"
            )
        return read_waveform(audio, self.sample_rate, speed)

    @abstractmethod
    def compute(self, signal: np.ndarray) -> RawFeatures:
        """Do the work that needs only the utterance itself. A feature layer caches the result."""

    def extract(self, audio: bytes, speed: float = 1.0) -> RawFeatures:
        return self.compute(self.read(audio, speed))

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        """Do the work that depends on the speaker. By default, that is mean and variance normalisation."""
        is_alone = self.settings.normalize_over == "utterance"
        features = _standardize(matrix, _sum_moments(matrix) if is_alone else speaker.statistics)
        return add_deltas(features) if self.settings.deltas else features


def audio_status(waveform: np.ndarray, frames: int) -> Status:
    """Tell whether a waveform, which gave this many frames, is too short, silent or clipped."""
    if frames < MIN_FRAMES:
        return Status.TOO_SHORT
    low, high = waveform.min(), waveform.max()
    if high - low < _SILENT_RANGE:
        return Status.SILENT
    clipped = max(high, -low) > _FULL_SCALE and np.mean(np.abs(waveform) > _FULL_SCALE) > _CLIPPED_SHARE
    return Status.CLIPPED if clipped else Status.OK


def add_deltas(features: np.ndarray) -> np.ndarray:
    slope = np.arange(-2, 3) / 10
    filters = slope, np.convolve(slope, slope)
    return np.hstack([features, *(scipy.ndimage.correlate1d(features, f, axis=0, mode="nearest") for f in filters)])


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
        scale[n] = max(statistics[1 + size + n] / count - (statistics[1 + n] / count) ** 2, MIN_VARIANCE) ** -0.5
    for frame in range(len(matrix)):
        for n in range(size):
            features[frame, n] = (matrix[frame, n] - mean[n]) * scale[n]
    return features
