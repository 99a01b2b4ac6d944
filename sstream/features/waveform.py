"""The frontend that changes nothing, for networks that take samples."""

from pathlib import Path

import numpy as np

from shard_tools.audio.matrices import is_matrix
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.features.frontend import Frontend, RawFeatures, Speaker, audio_status


class Waveform(Frontend):
    def extract(self, audio: bytes | Path, speed: float = 1.0) -> RawFeatures:
        if is_matrix(audio):
            raise InputError("the corpus holds features from feats.scp, and no waveform")
        waveform = read_waveform(audio, self.settings.rate, speed)
        return RawFeatures(waveform[:, None], audio_status(waveform, len(waveform) // self.settings.rows_per_frame))

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        return matrix[:, 0]
