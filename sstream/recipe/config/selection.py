"""The settings that choose which decoded speech to train on, and with what weight."""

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
    unit: Literal["word", "sentence", "frame"] | None = None
    """The unit that is selected and weighted; by default the unit that the confidence is given for."""
    confidence: str | None = None
    """The confidence to select by; by default `sound` for words, and `frame` for frames."""
    top_percent: Annotated[float, Field(gt=0, le=100)] | Literal["accuracy"] | None = None
    """The percent of units to keep. Without a threshold or exponent, the default is the word `accuracy` on dev."""
    threshold: float = Field(default=0.0, ge=0, le=1)
    """The lowest confidence to keep."""
    exponent: NonNegativeFloat = 0.0
    """The weight of a kept unit is its confidence to this power."""
    lattice_scale: PositiveFloat | None = None
    """The λ of `scaled_frame` and `calibrated_frame`; by default 0.3. Setting it makes `scaled_frame` the default."""
    soft_targets: bool = False
    """Train on lattice posteriors instead of the best path."""
    transcribed_repeats: PositiveInt = 1
    """How many times the transcribed speech occurs in an epoch of mixed training."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs(filter(None, [self.name]))
        if self.name and self.unit and self.unit not in UNITS[level := LEVELS[self.name]]:
            raise ValueError(f"the confidence {self.name} is of {level}s, so the unit cannot be {self.unit}")
        return self

    @property
    def name(self) -> str | None:
        """The name of the chosen confidence, or None for the layer's default."""
        return self.confidence or ("scaled_frame" if self.lattice_scale else None)

    @property
    def follows_accuracy(self) -> bool:
        """Whether the percent of units to keep is the word accuracy on dev."""
        return self.top_percent == "accuracy" or not (self.top_percent or self.threshold or self.exponent)

    def weighting(self, layer: Layer, dev_wer: float | None) -> Weighting:
        """Return the `Weighting` that these settings give `layer`, whose teacher has `dev_wer` on dev."""
        percent = None if self.top_percent == "accuracy" else self.top_percent
        if self.follows_accuracy:
            if dev_wer is None:
                advice = "say how many words to keep, with --set selection.top_percent=70"
                raise InputError(f"{layer.location} has confidences: {advice}")
            percent = max(100 - dev_wer, _MIN_PERCENT)
        unit = self.unit or LEVELS[self.name or "word"]
        name = LayerWeighting.of(Weighting(unit=unit, confidence=self.name), layer).confidence
        if not confidence_counts(layer, name, unit).any():
            raise InputError(f"no word was recognised in {layer.corpus.location}, so there is nothing to learn from")
        return Weighting(
            unit=unit, confidence=name, top_percent=percent, threshold=self.threshold, exponent=self.exponent
        )
