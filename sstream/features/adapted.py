"""Another frontend's frames, spliced and passed through a speaker's transform: LDA and MLLT, and then fMLLR."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sstream.features.frontend import Frontend, RawFeatures, Speaker
from sstream.features.splice import apply_affine, splice


@dataclass(frozen=True)
class Adapted(Frontend):
    plain: Frontend

    def extract(self, audio: bytes | Path, speed: float = 1.0) -> RawFeatures:
        return self.plain.extract(audio, speed)

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        assert speaker.transform is not None
        return apply_affine(speaker.transform, splice(self.plain.normalize(matrix, speaker), self.settings.splice))
