"""Put a pretrained network on its device, in its number type."""

from __future__ import annotations

import torch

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


def place(network: torch.nn.Module, device: torch.device, number_type: NumberType, can_be_packed: bool = True) -> None:
    """Change a network in place, for decoding. `can_be_packed` is as in `FrameNetwork`."""
    network.to(device, torch.float32 if number_type == "int8" else getattr(torch, number_type)).eval()
    if number_type == "int8":
        use_int8(network.requires_grad_(False))
    elif device.type == "cpu" and can_be_packed:
        pack_linear_layers(network)
