"""Train the upper layers of a pretrained encoder together with the network on top of them, under any loss."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import nn
from torch.nn import functional

from sstream.features.augment import AugmentSettings
from sstream.features.encoder import FRAMES_PER_ENCODER_FRAME
from sstream.pretrained.encoder import LayeredEncoder
from sstream.runner.runtime import mixed_precision
from sstream.settings import Settings
from sstream.stream.batch import Batch
from sstream.tensors import Tensors
from sstream.train.objectives import Objective, Outcome, TrainsFewWeights, with_context
from sstream.train.settings import TrainSettings


class UnfreezeSettings(Settings):
    layers: NonNegativeInt = 0
    """How many upper layers of --encoder are trained, after each training of the network on frozen features."""
    epochs: PositiveInt | None = None
    """The number of epochs of that training; by default 4 for an hour of speech, and 1 from three hours on."""
    learning_rate: PositiveFloat = 3e-4
    """The peak learning rate of those layers and of the network."""
    batch_frames: PositiveInt = 2400
    """The most frames of 10 ms in a mini-batch of whole utterances."""
    time_masks: NonNegativeInt = 6
    """The number of masks of up to 0.3 s on each utterance, at the input of the lowest layer that is trained."""

    def for_training(self, hours: float) -> TrainSettings:
        masks: dict[str, Any] = {"time_masks": self.time_masks, "time_mask_frames": 30, "time_share": 0.1}
        return TrainSettings(
            epochs=self.epochs or min(max(round(4 / hours), 1), 30),
            learning_rate=self.learning_rate,
            batch_frames=self.batch_frames,
            max_gradient_norm=1.0,
            augment=AugmentSettings(band_masks=1, band_share=0.1, **masks),
        )


class UpperLayersObjective(TrainsFewWeights):
    """Its batches hold whole utterances of the frozen lower layers' output, from which it makes those of `inner`."""

    def __init__(self, inner: Objective, part: Tensors, trained_layers: int) -> None:
        super().__init__(inner.network)
        self.inner, self._encoder = inner, LayeredEncoder.from_tensors(part)
        self.encoder, self._first = self._encoder.network, self._encoder.depth - trained_layers
        self._encoder.layers[self._first :].requires_grad_()
        self.mean, self.projection = (nn.Parameter(torch.tensor(part.arrays[name])) for name in ("mean", "projection"))

    def train(self, mode: bool = True) -> Self:
        """The encoder has no dropout, and its batch norms keep their statistics."""
        super().train(mode)
        self.encoder.eval()
        return self

    def constrain(self) -> None:
        self.inner.constrain()

    def collate(self, batch: Batch) -> Batch:
        return replace(self.inner.collate(batch), features=batch.features[:, ::FRAMES_PER_ENCODER_FRAME].contiguous())

    def loss(self, batch: Batch) -> Outcome:
        width, device = len(self.mean), batch.features.device
        lower, pitch = batch.features[..., :width], batch.features[..., width:]
        mask = FRAMES_PER_ENCODER_FRAME * torch.arange(lower.shape[1], device=device) < batch.lengths[:, None]
        with mixed_precision(device, self._encoder.architecture.is_accurate_in_bfloat16):
            upper = self._encoder.upper_layers(lower, self._first, mask if len(mask) > 1 else None)
        projected = (functional.layer_norm(upper.float(), [width]) - self.mean) @ self.projection
        features = torch.cat([projected, pitch], dim=2).repeat_interleave(FRAMES_PER_ENCODER_FRAME, dim=1)
        features = with_context(replace(batch, features=features), self.inner.context)
        return self.inner.loss(replace(batch, features=features))

    def trained_part(self) -> Tensors:
        """Return the model's part `encoder`."""
        weights, info = self._encoder.to_tensors()
        projection = {name: getattr(self, name).detach().cpu().numpy() for name in ("mean", "projection")}
        return Tensors({**weights, **projection}, info)
