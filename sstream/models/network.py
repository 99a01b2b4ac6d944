"""Acoustic networks. The built-in kinds are stacks of layers that splice frames, and differ in where they splice."""

from __future__ import annotations

from typing import Literal

import torch
from pydantic import Field, JsonValue, NonNegativeInt, PositiveInt
from torch import nn

from shard_tools.errors import InputError
from sstream.models.factorised import FactorisedLayer, drop_for_whole_rows
from sstream.models.user_module import build_module
from sstream.settings import Settings


class NetworkSettings(Settings):
    kind: Literal["tdnn", "tdnnf", "feedforward"] = "tdnn"
    """`tdnn` splices frames in every layer, `tdnnf` is a factorised TDNN, and `feedforward` splices its input."""
    layers: PositiveInt = 4
    """The number of hidden layers."""
    width: PositiveInt | None = None
    """The number of units per layer; by default 147 × hours^0.25 of all the speech, from 128 to 1,536."""
    splice: NonNegativeInt = 7
    """The frames of context on each side of a feed-forward network's input."""
    activation: Literal["relu", "sigmoid"] = "relu"
    """The activation function, `relu` or `sigmoid`. ReLU is followed by a layer norm."""
    dropout: float = Field(default=0.1, ge=0, lt=1)
    """The dropout probability after each hidden layer."""
    module: str | None = None
    """Your own network class, as package.module:Class. It replaces the built-in network."""
    options: dict[str, JsonValue] = Field(default={})
    """Keyword arguments for the class that network.module names."""

    @property
    def usual_chunk_frames(self) -> int:
        """The default chunk length. It is longer for a TDNN, whose lower layers share work between nearby frames."""
        return 1 if self.kind == "feedforward" and not self.module else 32

    def sized_for(self, hours: float) -> NetworkSettings:
        """Return the settings with a width that suits `hours` of speech, unless a width is set."""
        width = 64 * round(min(max(2.3 * hours**0.25, 2), 24))
        return self if self.width else self.model_copy(update={"width": width})

    def offsets(self, subsample: int = 1) -> list[range]:
        """Return the frame offsets that each layer splices from the layer below. The first layer subsamples."""
        if self.kind == "feedforward":
            return [range(-self.splice, self.splice + 1), *[range(1)] * (self.layers - 1)]
        steps = [max(min(n + 1, 3) // subsample, 1) for n in range(1, self.layers)]
        reach = max(2, subsample)
        return [range(-reach, reach + 1), *(range(-step, step + 1, step) for step in steps)]


class SplicedLayer(nn.Module):
    def __init__(self, offsets: range, stride: int, inputs: int, outputs: int, dropout: float, sigmoid: bool) -> None:
        super().__init__()
        self.offsets, self.stride, self.dropout = offsets, stride, dropout
        self.linear = nn.Linear(len(offsets) * inputs, outputs)
        self.norm = None if sigmoid else nn.LayerNorm(outputs)
        if sigmoid:  # The initial weights make up for the sigmoid's slope of 1/4 and its mean of 1/2.
            nn.init.xavier_uniform_(self.linear.weight, gain=4)
            self.linear.weight.data -= self.linear.weight.data.mean(dim=1, keepdim=True)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        reach = self.offsets[-1]
        if reach or self.stride > 1:
            x = torch.cat([x[:, reach + n : x.shape[1] - reach + n : self.stride] for n in self.offsets], dim=2)
        x = self.linear(x).sigmoid_() if self.norm is None else self.norm(self.linear(x).relu())
        return drop_for_whole_rows(x, self.dropout if self.training else 0.0)


class Network(nn.Module):
    """Maps [chunks, context + frames + context, inputs] to logits [chunks, frames, pdfs]."""

    log_priors: torch.Tensor

    def __init__(self, settings: NetworkSettings, context: int, pdfs: int) -> None:
        super().__init__()
        self.settings, self.context = settings, context
        self.register_buffer("log_priors", torch.zeros(pdfs))

    def constrain(self) -> None:
        """Restore any constraint on the weights. The trainer calls this after each update."""


class SplicedNetwork(Network):
    """A built-in network: a TDNN, factorised TDNN or feed-forward one, with an output every `subsample` frames."""

    def __init__(self, settings: NetworkSettings, inputs: int, pdfs: int, subsample: int = 1) -> None:
        first, *rest = settings.offsets(subsample)
        super().__init__(settings, first[-1] + subsample * sum(offsets[-1] for offsets in rest), pdfs)
        if (width := settings.width) is None:
            raise ValueError("the network has no width: call sized_for first")
        self.subsample = subsample
        dropout = settings.dropout
        sigmoid = settings.activation == "sigmoid"
        self.hidden = nn.Sequential(SplicedLayer(first, subsample, inputs, width, dropout, sigmoid))
        for offsets in rest:
            if settings.kind == "tdnnf":
                self.hidden.append(FactorisedLayer(offsets[-1], width, max(width // 4, 1), dropout))
            else:
                self.hidden.append(SplicedLayer(offsets, 1, width, width, dropout, sigmoid))
        self.output = nn.Linear(width, pdfs)

    def constrain(self) -> None:
        for layer in self.hidden:
            if isinstance(layer, FactorisedLayer):
                layer.constrain()

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.output(self.hidden(features))


class UserNetwork(Network):
    """Wraps a user's module, whose optional attribute `context` is the number of frames it consumes on each side."""

    def __init__(self, settings: NetworkSettings, inputs: int, pdfs: int) -> None:
        module = build_module(str(settings.module), inputs, pdfs, settings.options)
        super().__init__(settings, int(getattr(module, "context", 0)), pdfs)
        self.module = module

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        logits = self.module(features)
        wanted = (len(features), features.shape[1] - 2 * self.context, len(self.log_priors))
        if getattr(logits, "shape", None) != wanted:
            raise InputError(
                f"{self.settings.module} must map features {list(features.shape)} to logits {list(wanted)}, but gave "
                f"{getattr(logits, 'shape', type(logits))}. Its attribute `context` is the frames that each side loses"
            )
        return logits


def make_network(settings: NetworkSettings, inputs: int, pdfs: int, subsample: int = 1) -> Network:
    return UserNetwork(settings, inputs, pdfs) if settings.module else SplicedNetwork(settings, inputs, pdfs, subsample)
