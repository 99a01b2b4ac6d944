"""Which features a model takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

from sstream.settings import Settings

CEPSTRA = 13
FRAME_SECONDS = 0.01

Transform = Literal["none", "lda", "fmllr"]


class FeatureSettings(Settings):
    """The settings of a frontend. `frontend_for` checks that they go together."""

    when_omitted: ClassVar[Mapping[str, Any]] = {"encoder": None, "encoder_layer": None, "normalize_over": "speaker"}

    kind: str = "fbank"
    """The kind of features: fbank, mfcc, plp or encoder. A corpus packed from feats.scp has the kind `stored`."""
    bins: int = Field(default=40, ge=1, le=4096)
    """The number of mel bands, or of the linear discriminants that are kept of an encoder's output."""
    pitch: bool = False
    """Append Kaldi's three pitch features. A run with MFCCs or an encoder does so if it has no --lexicon."""
    deltas: bool = False
    """Append deltas and double deltas."""
    normalize_over: Literal["speaker", "utterance"] = "speaker"
    """Whether the mean and variance of the features are those of the `speaker` or of the `utterance` alone."""
    transform: Transform = "none"
    """The transform of the cepstra: `lda` is LDA and MLLT to 40 dimensions, and `fmllr` adds speaker adaptation."""
    splice: int = Field(default=4, ge=0, le=15)
    """The frames of context on each side of the transform's input."""
    passes: PositiveInt = 2
    """The number of passes that decode a speaker's utterances and estimate their fMLLR transform."""
    sample_rate: int | None = Field(default=None, ge=4000, le=48000)
    """Audio is resampled to this rate; by default the rate of the transcribed audio, up to 16000."""
    dither: NonNegativeFloat = 1.0
    """The amount of fixed noise added to the audio, in steps of 16-bit samples."""
    encoder: str | None = None
    """The pretrained model whose frozen encoder gives features of the kind `encoder`. --encoder sets both."""
    encoder_layer: PositiveInt | None = None
    """The layer of the encoder to take, counted from 1; by default the deepest that classifies dev's phones well."""

    @property
    def rate(self) -> int:
        return self.sample_rate or 16000

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return FRAME_SECONDS

    @property
    def plain(self) -> FeatureSettings:
        """These settings without deltas or a transform."""
        return FeatureSettings(**self.model_dump(exclude={"deltas", "transform", "splice", "passes"}))

    @property
    def adaptation_passes(self) -> int:
        return self.passes if self.transform == "fmllr" else 0
