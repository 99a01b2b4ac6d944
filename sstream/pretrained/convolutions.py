"""Run the strided convolutions of wav2vec 2.0 and its kin as matrix products, which takes a CPU half as long."""

from __future__ import annotations

from functools import partial

import torch
from torch import nn


def speed_up_convolutions(network: nn.Module) -> None:
    """The weights keep their names and shapes, so the network is saved as it came."""
    for module in network.modules():
        if isinstance(module, nn.Conv1d) and is_strided(module):
            module.forward = partial(_convolve, module)  # type: ignore[method-assign]
        elif isinstance(module, nn.GroupNorm) and module.affine and module.num_groups == module.num_channels:
            module.forward = partial(_normalize, module)  # type: ignore[method-assign]


def is_strided(conv: nn.Conv1d) -> bool:
    """Tell whether a convolution has a stride, and no groups, dilation or padding."""
    return conv.stride[0] > 1 and (conv.groups, conv.dilation, conv.padding) == (1, (1,), (0,))


def _convolve(conv: nn.Conv1d, signal: torch.Tensor) -> torch.Tensor:
    """Take and give [rows, channels, frames]. In the result's memory, a frame's channels lie side by side.

    In that layout `stride` frames in a row are one row of a matrix, so the next convolution needs no copy of its input.
    """
    if signal.device.type != "cpu" or torch.is_autocast_enabled("cpu"):
        return nn.Conv1d.forward(conv, signal)
    frames, (width,), (stride,) = signal.mT.contiguous(), conv.kernel_size, conv.stride
    windows, weights = frames.unfold(1, width, stride).mT.flatten(2), conv.weight.mT.flatten(1)
    step = weights.shape[1] if conv.in_channels == 1 else stride * conv.in_channels
    parts = zip(windows.split(step, dim=2), weights.split(step, dim=1), strict=True)
    left, right = next(parts)
    result = torch.bmm(left, right.T.expand(len(left), -1, -1))
    for left, right in parts:
        result.baddbmm_(left, right.T.expand(len(left), -1, -1))
    return (result if conv.bias is None else result.add_(conv.bias)).mT


def _normalize(norm: nn.GroupNorm, signal: torch.Tensor) -> torch.Tensor:
    """Normalise each channel over time, and keep the layout in memory."""
    if signal.is_contiguous():
        return nn.GroupNorm.forward(norm, signal)
    image = signal.mT.unsqueeze(1).permute(0, 3, 1, 2)
    return nn.GroupNorm.forward(norm, image)[:, :, 0]
