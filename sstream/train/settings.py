"""How one network is trained."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from sstream.features.augment import AugmentSettings
from sstream.settings import Settings


class TrainSettings(Settings):
    epochs: PositiveInt | None = Field(default=None, description="By default more for less speech.")
    optimizer: Literal["adamw", "sgd"] = Field(default="adamw", description="SGD has momentum 0.9.")
    learning_rate: PositiveFloat = Field(
        default=4e-3, description="The peak, reached after a tenth of the run; it then falls to 0."
    )
    weight_decay: NonNegativeFloat = Field(default=0.01, description="On weight matrices only.")
    batch_frames: PositiveInt = Field(default=512, description="Frames in a mini-batch.")
    chunk_frames: PositiveInt | None = Field(
        default=None, description="Neighbouring frames that stay together; by default 16 for a TDNN, else 1."
    )
    buffer_frames: PositiveInt = Field(default=500_000, description="The size of the shuffle buffer.")
    augment: AugmentSettings = AugmentSettings()
