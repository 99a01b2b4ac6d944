"""How one network is trained."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from sstream.features.augment import AugmentSettings
from sstream.settings import Settings


class TrainSettings(Settings):
    epochs: PositiveInt | None = Field(
        default=None, description="By default more for less speech. With halving, a limit."
    )
    optimizer: Literal["adamw", "sgd"] = Field(default="adamw", description="Either follows the weighted mean loss.")
    momentum: float = Field(default=0.9, ge=0, lt=1, description="Of the optimiser.")
    schedule: Literal["one_cycle", "halving"] = Field(
        default="one_cycle", description="The rate warms up and falls to 0; or halves by the loss on a held-out tenth."
    )
    learning_rate: PositiveFloat = Field(default=4e-3, description="The highest.")
    weight_decay: NonNegativeFloat = Field(default=0.01, description="On weight matrices only.")
    batch_frames: PositiveInt = Field(default=512, description="Frames in a mini-batch of one rank, at most.")
    batches_per_update: PositiveInt | None = Field(default=None, description="Over all ranks; by default one each.")
    chunk_frames: PositiveInt | None = Field(
        default=None, description="Neighbouring frames that stay together; by default 1 if feed-forward, else 32."
    )
    buffer_frames: PositiveInt = Field(default=500_000, description="The size of the shuffle buffer.")
    lanes: PositiveInt = Field(default=24, description="Best a multiple of ranks × loader workers.")
    new_output: bool = Field(default=False, description="Replace the output layer of a network that trains on.")
    two_outputs: bool = Field(default=False, description="All corpora but the first train a second output layer.")
    augment: AugmentSettings = AugmentSettings()


class RuntimeSettings(Settings):
    """These change no result."""

    loader_workers: NonNegativeInt = Field(default=0, description="Processes that prepare batches, for each rank.")
    checkpoint_seconds: NonNegativeFloat = Field(default=60, description="Between checkpoints within an epoch.")
