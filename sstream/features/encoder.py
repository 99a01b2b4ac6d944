"""The frontend whose features come from a pretrained encoder."""

import numpy as np

from shard_tools.errors import InputError
from sstream.features.frontend import Encoder, Frontend, RawFeatures, Speaker, audio_status
from sstream.features.pitch import pitch_features
from sstream.features.settings import FRAME_SECONDS
from sstream.features.spectral import FULL_SCALE

ENCODER_FRAME_SECONDS = 0.02
FRAMES_PER_ENCODER_FRAME = round(ENCODER_FRAME_SECONDS / FRAME_SECONDS)
_PITCH_GAIN = 4  # The discriminants have a variance of 1, and Kaldi's pitch features a much smaller one.


class EncoderFrontend(Frontend):
    """A layer of an encoder, projected onto its linear discriminants, and pitch if that is set.

    A feature layer stores a frame for every 20 ms, and reading it needs no encoder.
    """

    needs_encoder = needs_audio = True

    @property
    def sample_rate(self) -> int:
        return self._network.sample_rate

    def compute(self, signal: np.ndarray) -> RawFeatures:
        matrix = self._network(signal)
        if self.settings.pitch:
            pitch = pitch_features(signal * FULL_SCALE, self.sample_rate, FRAMES_PER_ENCODER_FRAME * len(matrix))
            matrix = np.hstack([matrix, _PITCH_GAIN * pitch[::FRAMES_PER_ENCODER_FRAME]])
        return RawFeatures(matrix, audio_status(signal, round(len(signal) / self.sample_rate / FRAME_SECONDS)))

    def normalize(self, matrix: np.ndarray, speaker: Speaker) -> np.ndarray:
        """Repeat the frames to the rate of all other features. The encoder has dealt with the speaker already."""
        return np.repeat(matrix, FRAMES_PER_ENCODER_FRAME, axis=0)

    @property
    def _network(self) -> Encoder:
        if self.encoder is None:
            advice = "make a layer with `sstream features --model MODEL`, and leave its speed at 1"
            raise InputError(f"an encoder's features are computed once, and not on the fly: {advice}")
        return self.encoder
