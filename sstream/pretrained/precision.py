"""Put a pretrained network on its device, in its number type."""

from __future__ import annotations

from collections.abc import Collection

import torch
from torch import nn

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.cpu_layers import pack_linear_layers
from sstream.pretrained.int8 import use_int8
from sstream.runner.runtime import NumberType, Runtime, has_bfloat16


def number_type_of(model: PretrainedModel, runtime: Runtime) -> NumberType:
    """Settle the model's precision. int8 is only for CPUs, so on another device it means `auto`."""
    device, precision = runtime.torch_device, runtime.number_type or model.origin.precision
    if precision != "auto" and (precision != "int8" or device.type == "cpu"):
        return precision
    return "bfloat16" if architecture_of(model).is_accurate_in_bfloat16 and has_bfloat16(device) else "float32"


def place(
    network: nn.Module,
    device: torch.device,
    number_type: NumberType,
    can_be_packed: bool = True,
    exact: Collection[nn.Module] = (),
) -> None:
    """Change a network in place, for decoding. The modules in `exact` keep float32 where the others get 16 bits.

    `can_be_packed` is as in `FrameNetwork`.
    """
    originals = [{name: each.clone() for name, each in module.state_dict().items()} for module in exact]
    network.to(device, torch.float32 if number_type == "int8" else getattr(torch, number_type)).eval()
    for module, weights in zip(exact, originals, strict=True):
        module.float().load_state_dict(weights)
    if number_type == "int8":
        use_int8(network.requires_grad_(False))
    elif device.type == "cpu" and can_be_packed:
        pack_linear_layers(network)
