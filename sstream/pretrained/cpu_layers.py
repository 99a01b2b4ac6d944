"""Linear layers and attention for decoding on a CPU, through oneDNN.

torch sends float32 products and all attention to MKL, which takes two to three times as long on AMD's processors.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from sstream.pretrained.convolutions import StridedConv1d
from sstream.pretrained.int8 import suits_int8
from sstream.runner.runtime import has_bfloat16

_USUAL_ROWS = 256


def pack_linear_layers(network: nn.Module) -> None:
    """Replace the large linear layers and strided convolutions. The network can then neither be trained nor saved."""
    for name, module in list(network.named_modules()):
        if type(module) is nn.Linear and suits_int8(module.weight) and _can_pack(module.weight.dtype):
            network.set_submodule(name, PackedLinear(module.weight, module.bias))
        elif type(module) is StridedConv1d and suits_int8(module.weight[..., 0]) and _can_pack(module.weight.dtype):
            network.set_submodule(name, PackedConv1d(module))


def _can_pack(dtype: torch.dtype) -> bool:
    return dtype == torch.float32 or (dtype == torch.bfloat16 and has_bfloat16(torch.device("cpu")))


class PackedLinear(nn.Module):
    """Its weights are kept in the order in which oneDNN reads them."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__()
        self._packed = torch.ops.mkldnn._reorder_linear_weight(weight.detach(), _USUAL_ROWS)
        self.bias = bias

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return torch.ops.mkldnn._linear_pointwise(inputs.contiguous(), self._packed, self.bias, "none", [], "")


class PackedConv1d(PackedLinear):
    """It takes and gives [rows, channels, frames], with the memory layout of `StridedConv1d`."""

    def __init__(self, conv: nn.Conv1d) -> None:
        super().__init__(conv.weight.mT.flatten(1), conv.bias)
        self.kernel_size, self.stride = conv.kernel_size, conv.stride

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        windows = inputs.mT.contiguous().unfold(1, self.kernel_size[0], self.stride[0]).mT.flatten(2)
        return super().forward(windows).mT


def attend(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    mask: torch.Tensor | None = None,
    scale: float | None = None,
) -> torch.Tensor:
    """Do what `scaled_dot_product_attention` does. In bfloat16 on a CPU, two plain products take half as long."""
    if query.device.type != "cpu" or query.dtype != torch.bfloat16:
        return functional.scaled_dot_product_attention(query, key, value, mask, scale=scale)
    scores = (query * (scale or query.shape[-1] ** -0.5)) @ key.mT
    if mask is not None:
        scores = scores.masked_fill_(~mask, -torch.inf) if mask.dtype == torch.bool else scores.add_(mask)
    return scores.softmax(dim=-1) @ value


def use_own_attention(network: Any) -> None:
    """Make a model of transformers call `attend`. It must not need a causal mask."""
    from transformers import AttentionInterface

    def attention(
        module: Any, query: Any, key: Any, value: Any, mask: Any, **options: Any
    ) -> tuple[torch.Tensor, None]:
        return attend(query, key, value, mask, options.get("scaling")).transpose(1, 2), None

    AttentionInterface.register("sstream", attention)
    network.set_attn_implementation("sstream")
