"""Another frontend's frames, spliced and passed through a speaker's transform: LDA and MLLT, and then fMLLR."""

from dataclasses import dataclass

import numpy as np

from shard_tools.errors import InputError
from sstream.features.frontend import Frontend, RawFeatures, Speaker
from sstream.features.splice import apply_affine, splice

_PROJECTED = 40


@dataclass(frozen=True)
class Adapted(Frontend):
    plain: Frontend

    def __post_init__(self) -> None:
        if self.settings.deltas or not self.plain.takes_transform:
            advice = "For others, also set features.transform=none"
            raise InputError(f"features: a transform needs the kind mfcc or plp, and no deltas. {advice}")

    @property
    def raw_dimension(self) -> int:
        return self.plain.raw_dimension

    @property
    def dimension(self) -> int:
        return min(_PROJECTED, self.raw_dimension * (2 * self.settings.splice + 1))

    def read(self, audio: bytes, speed: float = 1.0) -> np.ndarray:
        return self.plain.read(audio, speed)

    def compute(self, signal: np.ndarray) -> RawFeatures:
        return self.plain.compute(signal)

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        assert speaker.transform is not None
        return apply_affine(speaker.transform, splice(self.plain.normalize(matrix, speaker), self.settings.splice))
