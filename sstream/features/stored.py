"""The frontend of a corpus that was packed from Kaldi's feats.scp."""

import numpy as np

from shard_tools.audio.matrices import decode_matrix, is_matrix
from shard_tools.errors import InputError
from sstream.features.frontend import MIN_FRAMES, Frontend, RawFeatures
from sstream.status import Status


class Stored(Frontend):
    takes_transform = True

    def read(self, audio: bytes, speed: float = 1.0) -> np.ndarray:
        if not is_matrix(audio):
            raise InputError("the model was trained on features from feats.scp, so it cannot take audio")
        if speed != 1:
            raise InputError("the corpus holds features from feats.scp and no audio, so its speed cannot be changed")
        if (matrix := decode_matrix(audio)).shape[1] != (bins := self.settings.bins):
            raise InputError(f"the corpus has features of dimension {matrix.shape[1]}, where {bins} are expected")
        return matrix

    def compute(self, signal: np.ndarray) -> RawFeatures:
        return RawFeatures(signal, Status.TOO_SHORT if len(signal) < MIN_FRAMES else Status.OK)
