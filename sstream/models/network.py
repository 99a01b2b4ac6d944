"""Acoustic networks. Both kinds are stacks of layers that splice frames, and differ in where they splice."""

from __future__ import annotations

from typing import Literal

import torch
from pydantic import Field, JsonValue, NonNegativeInt, PositiveInt
from torch import nn

from shard_tools.errors import InputError
from sstream.models.own import build_module
from sstream.settings import Settings


class NetworkSettings(Settings):
    kind: Literal["tdnn", "feedforward"] = Field(default="tdnn", description="A TDNN splices in every layer.")
    layers: PositiveInt = Field(default=4, description="Hidden layers.")
    width: PositiveInt | None = Field(default=None, description="Units a layer; by default from the hours of speech.")
    splice: NonNegativeInt = Field(default=7, description="Frames on each side of a feed-forward network's input.")
    activation: Literal["relu", "sigmoid"] = Field(default="relu", description="ReLU is followed by a layer norm.")
    dropout: float = Field(default=0.1, ge=0, lt=1, description="After each hidden layer.")
    module: str | None = Field(default=None, description="Your own network in place of these: package.module:Class.")
    options: dict[str, JsonValue] = Field(default={}, description="Keyword arguments for that class.")

    @property
    def usual_chunk_frames(self) -> int:
        """Neighbouring frames share the work of a TDNN's lower layers."""
        return 1 if self.kind == "feedforward" and not self.module else 16

    def sized_for(self, hours: float) -> NetworkSettings:
        width = 64 * round(min(max(3 * hours**0.2, 3), 24))
        return self if self.width else self.model_copy(update={"width": width})

    @property
    def offsets(self) -> list[range]:
        """For each layer, the frames of the layer below that it sees."""
        if self.kind == "feedforward":
            return [range(-self.splice, self.splice + 1), *[range(1)] * (self.layers - 1)]
        steps = [min(n + 1, 3) for n in range(1, self.layers)]
        return [range(-2, 3), *(range(-step, step + 1, step) for step in steps)]


class SplicedLayer(nn.Module):
    def __init__(self, offsets: range, inputs: int, outputs: int, dropout: float, sigmoid: bool) -> None:
        super().__init__()
        self.offsets, self.dropout = offsets, dropout
        self.linear = nn.Linear(len(offsets) * inputs, outputs)
        self.norm = None if sigmoid else nn.LayerNorm(outputs)
        if sigmoid:  # its slope is a quarter, and its mean a half
            nn.init.xavier_uniform_(self.linear.weight, gain=4)
            self.linear.weight.data -= self.linear.weight.data.mean(dim=1, keepdim=True)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        reach = self.offsets[-1]
        if reach:
            x = torch.cat([x[:, reach + n : x.shape[1] - reach + n] for n in self.offsets], dim=2)
        x = self.linear(x).sigmoid_() if self.norm is None else self.norm(self.linear(x).relu_())
        if self.training and self.dropout:
            # One mask for all frames of a chunk: neighbouring frames could stand in for each other.
            x = x * ((torch.rand(len(x), 1, x.shape[2], device=x.device) >= self.dropout) / (1 - self.dropout))
        return x


class Network(nn.Module):
    """Maps [chunks, context + frames + context, inputs] to logits [chunks, frames, pdfs]."""

    log_priors: torch.Tensor

    def __init__(self, settings: NetworkSettings, context: int, pdfs: int) -> None:
        super().__init__()
        self.settings, self.context = settings, context
        self.register_buffer("log_priors", torch.zeros(pdfs))


class SplicedNetwork(Network):
    def __init__(self, settings: NetworkSettings, inputs: int, pdfs: int) -> None:
        super().__init__(settings, sum(offsets[-1] for offsets in settings.offsets), pdfs)
        if settings.width is None:
            raise ValueError("the network has no width: call sized_for first")
        self.hidden = nn.Sequential(
            *(
                SplicedLayer(
                    offsets,
                    settings.width if number else inputs,
                    settings.width,
                    settings.dropout,
                    settings.activation == "sigmoid",
                )
                for number, offsets in enumerate(settings.offsets)
            )
        )
        self.output = nn.Linear(settings.width, pdfs)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.output(self.hidden(features))


class OwnNetwork(Network):
    """A user's module. Its attribute `context`, if it has one, is the frames that it uses up on each side."""

    def __init__(self, settings: NetworkSettings, inputs: int, pdfs: int) -> None:
        module = build_module(str(settings.module), inputs, pdfs, settings.options)
        super().__init__(settings, int(getattr(module, "context", 0)), pdfs)
        self.module = module

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        logits, wanted = (
            self.module(features),
            (len(features), features.shape[1] - 2 * self.context, len(self.log_priors)),
        )
        if getattr(logits, "shape", None) != wanted:
            raise InputError(
                f"{self.settings.module} must map features {list(features.shape)} to logits {list(wanted)}, but gave "
                f"{getattr(logits, 'shape', type(logits))}. Its attribute `context` is the frames that each side loses"
            )
        return logits


def make_network(settings: NetworkSettings, inputs: int, pdfs: int) -> Network:
    return (OwnNetwork if settings.module else SplicedNetwork)(settings, inputs, pdfs)
