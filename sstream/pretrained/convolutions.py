"""Run the strided convolutions of wav2vec 2.0 and its kin as matrix products, which takes a CPU half as long."""

from __future__ import annotations

import torch
from torch import nn


def speed_up_convolutions(network: nn.Module) -> None:
    """The weights keep their names and shapes, so the network is saved as it came."""
    for name, module in list(network.named_modules()):
        if (
            type(module) is nn.Conv1d
            and module.stride[0] > 1
            and (module.groups, module.dilation, module.padding) == (1, (1,), (0,))
        ):
            network.set_submodule(name, StridedConv1d(module))
        elif type(module) is nn.GroupNorm and module.affine and module.num_groups == module.num_channels:
            network.set_submodule(name, ChannelNorm(module))


class StridedConv1d(nn.Conv1d):
    """Takes the place of a convolution with a stride, and no groups, dilation or padding. It shares the weights."""

    def __init__(self, conv: nn.Conv1d) -> None:
        super().__init__(conv.in_channels, conv.out_channels, conv.kernel_size[0], conv.stride[0], device="meta")
        self.weight, self.bias = conv.weight, conv.bias

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        """Take and give [rows, channels, frames]. In the result's memory, a frame's channels lie side by side.

        In that layout `stride` frames in a row are one row of a matrix, so the next convolution needs no copy.
        """
        if signal.device.type != "cpu" or torch.is_autocast_enabled("cpu"):
            return super().forward(signal)
        frames, (width,), (stride,) = signal.mT.contiguous(), self.kernel_size, self.stride
        windows, weights = frames.unfold(1, width, stride).mT.flatten(2), self.weight.mT.flatten(1)
        step = weights.shape[1] if self.in_channels == 1 else stride * self.in_channels
        parts = zip(windows.split(step, dim=2), weights.split(step, dim=1), strict=True)
        left, right = next(parts)
        result = torch.bmm(left, right.T.expand(len(left), -1, -1))
        for left, right in parts:
            result.baddbmm_(left, right.T.expand(len(left), -1, -1))
        return (result if self.bias is None else result.add_(self.bias)).mT


class ChannelNorm(nn.GroupNorm):
    """Normalises each channel over time, and keeps the layout in memory."""

    def __init__(self, norm: nn.GroupNorm) -> None:
        super().__init__(norm.num_groups, norm.num_channels, norm.eps, device="meta")
        self.weight, self.bias = norm.weight, norm.bias

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        if signal.is_contiguous():
            return super().forward(signal)
        return super().forward(signal.mT.unsqueeze(1).permute(0, 3, 1, 2))[:, :, 0]
