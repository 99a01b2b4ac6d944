"""Which features a model takes."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from sstream.features.pitch import PITCH_FEATURES
from sstream.settings import Settings

CEPSTRA = 13
FRAME_SECONDS = 0.01

Transform = Literal["none", "lda", "fmllr"]

_MAX_BINS = 128
_PROJECTED = 40


class FeatureSettings(Settings):
    always_stored = frozenset("kind bins pitch deltas transform splice passes sample_rate dither".split())  # noqa: SIM905

    kind: Literal["fbank", "mfcc", "plp", "encoder", "waveform", "stored"] = "fbank"
    """The kind of features: fbank, mfcc, plp or encoder. A corpus packed from feats.scp has the kind `stored`."""
    bins: int = Field(default=40, ge=1, le=4096)
    """The number of mel bands, or of the linear discriminants that are kept of an encoder's output."""
    pitch: bool = False
    """Append Kaldi's three pitch features."""
    deltas: bool = False
    """Append deltas and double deltas."""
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "encoder") != (self.encoder is not None):
            raise ValueError("the kind `encoder` and the name of an encoder go together: use --encoder")
        if self.kind in ("encoder", "waveform") and (self.deltas or self.transform != "none"):
            raise ValueError(f"features of the kind `{self.kind}` take no deltas or transform")
        if self.kind == "waveform" and self.pitch:
            raise ValueError("a waveform takes no pitch")
        if self.kind == "waveform" and self.rate % round(1 / FRAME_SECONDS):
            raise ValueError("a waveform needs a sample rate that is a multiple of 100, to match frames of 10 ms")
        if self.kind in ("fbank", "mfcc", "plp") and not CEPSTRA <= self.bins <= _MAX_BINS:
            raise ValueError(f"there must be {CEPSTRA} to {_MAX_BINS} bins")
        if self.transform != "none" and (self.kind == "fbank" or self.deltas):
            raise ValueError(
                "a transform needs the kind mfcc or plp, and no deltas. For others, also set features.transform=none"
            )
        return self

    @property
    def rate(self) -> int:
        return self.sample_rate or 16000

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return FRAME_SECONDS

    @property
    def rows_per_frame(self) -> int:
        """How many rows of the features make one frame. Only a waveform has more than one: its samples."""
        return round(self.rate * FRAME_SECONDS) if self.kind == "waveform" else 1

    @property
    def raw_dimension(self) -> int:
        """The dimension of the features before deltas or a transform."""
        if self.kind == "waveform":
            return 1
        return (CEPSTRA if self.kind in ("mfcc", "plp") else self.bins) + (PITCH_FEATURES if self.pitch else 0)

    @property
    def dimension(self) -> int:
        if self.transform != "none":
            return min(_PROJECTED, self.raw_dimension * (2 * self.splice + 1))
        return self.raw_dimension * (3 if self.deltas else 1)

    @property
    def plain(self) -> FeatureSettings:
        """These settings without deltas or a transform."""
        return FeatureSettings(**self.model_dump(exclude={"deltas", "transform", "splice", "passes"}))

    @property
    def adaptation_passes(self) -> int:
        return self.passes if self.transform == "fmllr" else 0

    @property
    def is_spectrum(self) -> bool:
        """Whether neighbouring feature dimensions are neighbouring frequencies."""
        return self.kind == "fbank" and not self.pitch and not self.deltas
