"""Which of the decoded speech to train on, and how much."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.confidence.columns import UNITS, confidence_counts
from sstream.confidence.measures import LEVELS, needs
from sstream.settings import Settings
from sstream.stream.weighting import LayerWeighting, Weighting

_MIN_PERCENT = 5.0


class SelectionSettings(Settings):
    unit: Literal["word", "sentence", "frame"] | None = Field(
        default=None, description="What is selected and weighted; by default what the confidence is of."
    )
    confidence: str | None = Field(default=None, description="By default `sound` for words, and `frame` for frames.")
    top_percent: Annotated[float, Field(gt=0, le=100)] | Literal["accuracy"] | None = Field(
        default=None, description="Units to keep. `accuracy` on dev is the default unless one of the next two is set."
    )
    threshold: float = Field(default=0.0, ge=0, le=1, description="The lowest confidence to keep.")
    exponent: NonNegativeFloat = Field(default=0.0, description="A kept unit weighs its confidence to this power.")
    lattice_scale: PositiveFloat | None = Field(
        default=None, description="λ of `scaled_frame` and `calibrated_frame`, by default 0.3. It selects the former."
    )
    soft_targets: bool = Field(default=False, description="Train on lattice posteriors, and not on the best path.")
    transcribed_repeats: PositiveInt = Field(
        default=1, description="Times the transcribed speech comes in a mixed epoch."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs(filter(None, [self.name]))
        if self.name and self.unit and self.unit not in UNITS[LEVELS[self.name]]:
            raise ValueError(
                f"the confidence {self.name} is of {LEVELS[self.name]}s, so the unit cannot be {self.unit}"
            )
        return self

    @property
    def name(self) -> str | None:
        """Of the confidence, or None for the layer's default."""
        return self.confidence or ("scaled_frame" if self.lattice_scale else None)

    @property
    def follows_accuracy(self) -> bool:
        return self.top_percent == "accuracy" or not (self.top_percent or self.threshold or self.exponent)

    def weighting(self, layer: Layer, dev_wer: float | None) -> Weighting:
        percent = None if self.top_percent == "accuracy" else self.top_percent
        if self.follows_accuracy:
            if dev_wer is None:
                raise InputError(
                    f"{layer.location} has confidences: say how many words to keep, with --set selection.top_percent=70"
                )
            percent = max(100 - dev_wer, _MIN_PERCENT)
        unit = self.unit or LEVELS[self.name or "word"]
        name = LayerWeighting.of(Weighting(unit=unit, confidence=self.name), layer).confidence
        if not confidence_counts(layer, name, unit).any():
            raise InputError(f"no word was recognised in {layer.corpus.location}, so there is nothing to learn from")
        return Weighting(
            unit=unit, confidence=name, top_percent=percent, threshold=self.threshold, exponent=self.exponent
        )
