"""The frontend that changes nothing, for networks that take samples."""

import numpy as np

from shard_tools.errors import InputError
from sstream.features.frontend import Frontend, RawFeatures, Speaker, audio_status
from sstream.features.settings import FRAME_SECONDS


class Waveform(Frontend):
    is_waveform = needs_audio = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.settings.pitch:
            raise InputError("features: a waveform takes no pitch")
        if self.sample_rate % round(1 / FRAME_SECONDS):
            raise InputError("a waveform needs a sample rate that is a multiple of 100, to match frames of 10 ms")

    @property
    def raw_dimension(self) -> int:
        return 1

    @property
    def rows_per_frame(self) -> int:
        return round(self.sample_rate * FRAME_SECONDS)

    def compute(self, signal: np.ndarray) -> RawFeatures:
        return RawFeatures(signal[:, None], audio_status(signal, len(signal) // self.rows_per_frame))

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        return matrix[:, 0]
