"""How one network is trained."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from sstream.features.augment import AugmentSettings
from sstream.settings import Settings


class TrainSettings(Settings):
    epochs: PositiveInt | None = None
    """The number of epochs; by default 2 to 30, and more for less speech. The halving schedule may stop earlier."""
    optimizer: Literal["adamw", "muon", "sgd"] = "adamw"
    """The optimiser of the weighted mean loss. `muon` leaves the output layer and the biases to AdamW."""
    momentum: float = Field(default=0.9, ge=0, lt=1)
    """The momentum of SGD and Muon, or β1 of AdamW."""
    schedule: Literal["one_cycle", "halving"] = "one_cycle"
    """`one_cycle` warms the rate up and lowers it to 0. `halving` halves it when loss on a held-out tenth stalls."""
    learning_rate: PositiveFloat = 4e-3
    """The peak learning rate."""
    weight_decay: NonNegativeFloat = 0.01
    """The weight decay, which applies to weight matrices only."""
    max_gradient_norm: PositiveFloat | None = None
    """A gradient whose norm is larger is scaled down to this."""
    batch_frames: PositiveInt = 512
    """The most frames in a mini-batch of one rank."""
    batches_per_update: PositiveInt | None = None
    """The number of mini-batches in an update, over all ranks; by default one per rank."""
    chunk_frames: PositiveInt | None = None
    """The number of consecutive frames that are shuffled as one chunk; by default 1 if feed-forward, else 32."""
    buffer_frames: PositiveInt = 500_000
    """The size of the shuffle buffer, in frames."""
    lanes: PositiveInt = 24
    """The number of shuffle blocks that supply batches in turn. A multiple of ranks × loader workers is best."""
    new_output: bool = False
    """Reinitialise the output layer when an existing network is trained further."""
    two_outputs: bool = False
    """All corpora but the first train a second output layer."""
    augment: AugmentSettings = AugmentSettings()


class RuntimeSettings(Settings):
    """Settings that change how training runs, but never its result."""

    loader_workers: NonNegativeInt = 0
    """The number of processes that prepare batches for each rank."""
    checkpoint_seconds: NonNegativeFloat = 60
    """The seconds between checkpoints within an epoch."""
