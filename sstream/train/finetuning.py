"""What the objectives that fine-tune a pretrained model share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from sstream.features.augment import AugmentSettings, Distortion
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.finetuning import freeze_lower_layers, round_frozen_weights_once, with_lora
from sstream.runner.runtime import has_bfloat16
from sstream.settings import Settings
from sstream.train.objectives import TrainsFewWeights


class FinetuneSettings(Settings):
    model: str | None = None
    """The pretrained model that is the seed and the student. --finetune sets it."""
    method: Literal["lora", "full", "output"] = "lora"
    """`lora` trains a low-rank update of each weight matrix. `full` trains all weights, by default at a lower rate.
    `output` trains only a CTC model's output layer."""
    outputs: Literal["auto", "letters", "subwords"] = "auto"
    """The units of a new CTC layer. `auto` keeps a layer that can spell the transcripts, and else takes letters, or
    subwords for frames over 40 ms."""
    gradient_checkpointing: bool = False
    """Compute each layer's activations again in the backward pass. That saves memory, and takes longer."""
    rank: PositiveInt = 32
    """The rank of the LoRA update of each weight matrix."""
    frozen_layers: NonNegativeInt = 0
    """How many of the encoder's lowest layers stay as they are, which saves their backward pass."""
    shares: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field(default=(1.0,), min_length=1)
    """How much of its change to the weights a fine-tuning keeps. Dev chooses among these. A smaller value
    keeps more of the model's accuracy on its old domain, so --old-domain takes the smallest that is nearly as good."""
    precision: Literal["mixed", "int8", "float32"] = "mixed"
    """`mixed` trains in bfloat16, or in int8 on a CPU without it. `int8` also makes the model decode in int8."""
    supervision: Literal["words", "lattice"] = "words"
    """A CTC model learns from the best path, in which unselected words are wildcards, or from its own lattices."""
    lm_scale: float = Field(default=1.0, ge=0)
    """The weight of a lattice's language model costs in the loss, as a multiple of the weight that was tuned on dev."""
    beam: NonNegativeFloat = 4.0
    """Lattices are pruned to this beam for the loss."""
    old_domain_share: float = Field(default=0.2, ge=0, lt=1)
    """The share of each epoch that comes from --old-domain. With 0, that speech is only scored."""

    @property
    def decoding_precision(self) -> str:
        return "auto" if self.precision == "mixed" else self.precision


class FinetuneObjective(TrainsFewWeights, ABC):
    network: Any
    sample_rate: int
    subsample: int
    """The number of 10 ms frames that each of the stream's frame weights is for."""

    def __init__(
        self, model: PretrainedModel, settings: FinetuneSettings, augment: AugmentSettings, device: torch.device
    ) -> None:
        network, self._has_lora = self.load_network(model), settings.method == "lora"
        if settings.gradient_checkpointing:
            network.gradient_checkpointing_enable({"use_reentrant": False})
        if self._has_lora:
            network = with_lora(network, architecture_of(model), settings.rank, settings.frozen_layers)
        elif settings.method == "full":
            freeze_lower_layers(network, architecture_of(model), settings.frozen_layers)
        else:
            network.requires_grad_(False)
        for weights in self.always_trained():
            weights.requires_grad_()
        super().__init__(network.to(device))
        self._augment = augment.changed(warp=0, colour=0)
        self._in_bfloat16 = settings.precision != "float32" and has_bfloat16(device)
        if self._in_bfloat16 and device.type == "cpu":
            round_frozen_weights_once(network)

    @abstractmethod
    def load_network(self, model: PretrainedModel) -> Any:
        """Return the transformers network, and keep whatever else of the model the loss needs."""

    def always_trained(self) -> Iterable[torch.nn.Parameter]:
        """Return the weights that every method trains in full."""
        return ()

    def train(self, mode: bool = True) -> Self:
        """Batch norms keep their statistics, since small batches with padding would spoil them."""
        super().train(mode)
        for module in self.modules():
            if isinstance(module, torch.nn.BatchNorm1d):
                module.eval()
        return self

    def constrain(self) -> None:
        """A pretrained network has no constraint on its weights."""

    def merged(self) -> Any:
        """Return the plain transformers network, with the updates added to its weights."""
        return self.network.merge_and_unload() if self._has_lora else self.network

    def masked(self, frames: torch.Tensor, lengths: Sequence[int], subsample: int = 1) -> torch.Tensor:
        """Apply SpecAugment to [rows, frames, channels], whose frames each last `subsample` times 10 ms."""
        if not self.training:
            return frames
        settings = self._augment.changed(time_mask_frames=self._augment.time_mask_frames // subsample)
        rng = np.random.default_rng(int(torch.randint(1 << 62, ())))
        return Distortion.draw(frames.shape, np.array(lengths), settings, rng).apply(frames)
