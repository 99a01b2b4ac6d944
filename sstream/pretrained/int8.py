"""Run the frozen matrix products of a pretrained network in 8-bit integers, which takes a CPU half as long.

Each row of the input has a scale of its own, so the rows beside it cannot change its result. The gradient of the input
is computed in the same way, as in SwitchBack (Wortsman and others, 2023). That suits wav2vec 2.0, where the gradient
has a cosine of 0.96 with that of float32. In whisper-tiny it has 0.62, so Whisper is not trained in this way.
"""

from __future__ import annotations

import platform
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from sstream.kernel import vector_kernel
from sstream.pretrained.convolutions import StridedConv1d

# AVX2 adds two products in 16 bits. They cannot overflow if the weights keep to 7 bits.
_WEIGHT_LIMIT, _INPUT_LIMIT = 63, 255
# In a smaller matrix, the rounding would take longer than the product saves.
_MIN_WIDTH = 256


def suits_int8(weights: torch.Tensor) -> bool:
    """Tell whether a matrix [outputs, inputs] is large enough to gain from int8, and on a processor that has it."""
    has_kernels = platform.machine() in ("x86_64", "AMD64") and torch.backends.mkldnn.is_available()
    return has_kernels and weights.device.type == "cpu" and min(weights.shape) >= _MIN_WIDTH


def use_int8(network: nn.Module) -> None:
    """Replace the frozen linear layers and strided convolutions. Their weights stay, so the network saves as before."""
    for name, module in list(network.named_modules()):
        if type(module) is nn.Linear and not module.weight.requires_grad and suits_int8(module.weight):
            network.set_submodule(name, Int8Linear(module))
        elif type(module) is StridedConv1d and not module.weight.requires_grad and suits_int8(module.weight[..., 0]):
            network.set_submodule(name, Int8Conv1d(module))


class Int8Linear(nn.Linear):
    def __init__(self, linear: nn.Linear) -> None:
        super().__init__(linear.in_features, linear.out_features, device="meta")
        self.weight, self.bias, self._matrix = linear.weight, linear.bias, Int8Matrix(linear.weight)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return _Linear.apply(self._matrix, self.bias, inputs)


class Int8Conv1d(StridedConv1d):
    def __init__(self, conv: nn.Conv1d) -> None:
        super().__init__(conv)
        self._matrix = Int8Matrix(conv.weight.mT.flatten(1))

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        """Take and give [rows, channels, frames]. No gradient passes."""
        assert not signal.requires_grad
        rows = [self._matrix(row, self.bias, self.stride[0] * self.in_channels) for row in signal.mT]
        return (torch.stack(rows) if len(rows) > 1 else rows[0][None]).mT


class Int8Matrix:
    """A matrix [outputs, inputs], with a scale for each output."""

    def __init__(self, weights: torch.Tensor) -> None:
        self._weights = weights = weights.detach()
        self._scales = weights.abs().amax(dim=1).clamp(min=1e-20) / _WEIGHT_LIMIT
        rounded = (weights / self._scales[:, None]).round_()
        self._sums = (rounded.sum(dim=1) * self._scales).numpy()
        self._packed = torch.ops.onednn.qlinear_prepack(rounded.to(torch.int8).contiguous(), None)
        self._zeros = torch.zeros(len(weights), dtype=torch.int64)

    @cached_property
    def transposed(self) -> Int8Matrix:
        return Int8Matrix(self._weights.T)

    def __call__(self, values: torch.Tensor, bias: torch.Tensor | None, step: int | None = None) -> torch.Tensor:
        """Return [rows, outputs]. A row of the input starts every `step` values; by default rows do not overlap."""
        flat, (outputs, width) = values.detach().contiguous().view(-1).numpy(), self._weights.shape
        rounded, scales, offsets = _round_rows(flat, width, step or width)
        matrix = self._packed, self._scales, self._zeros
        result = torch.ops.onednn.qlinear_pointwise(
            torch.from_numpy(rounded), 1.0, 0, *matrix, None, 1.0, 0, torch.float32, "none", [], ""
        )
        added = np.zeros(outputs, np.float32) if bias is None else bias.detach().numpy()
        _restore_rows(result.numpy(), scales, offsets, self._sums, added)
        return result


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Int8Matrix, bias: torch.Tensor | None, inputs: torch.Tensor) -> torch.Tensor:
        ctx.matrix = matrix
        return matrix(inputs, bias).unflatten(0, inputs.shape[:-1]).detach()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[None, None, torch.Tensor]:
        return None, None, ctx.matrix.transposed(gradient, None).unflatten(0, gradient.shape[:-1])


@vector_kernel
def _round_rows(flat: np.ndarray, width: int, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return bytes, and for each row a scale and an offset, such that a value is about offset + scale · byte."""
    count = (len(flat) - width) // step + 1
    rounded = np.empty((count, width), np.uint8)
    scales, offsets = np.empty(count, np.float32), np.empty(count, np.float32)
    for number in range(count):
        row, target = flat[number * step : number * step + width], rounded[number]
        # The compiler puts comparisons of integers on vector registers, but not those of floats.
        bits, lowest, highest = row.view(np.int32), np.int32(0), np.int32(0)
        for index in range(width):
            lowest = max(lowest, np.int32(bits[index] ^ np.int32(-(2**31))))
            highest = max(highest, bits[index])
        low, high = -np.int32(lowest).view(np.float32), np.int32(highest).view(np.float32)
        scale = max((high - low) / np.float32(_INPUT_LIMIT - 1), np.float32(1e-30))
        zero, inverse = np.ceil(-low / scale), np.float32(1) / scale  # A value of 0 stays exact.
        for index in range(width):
            target[index] = np.int32(row[index] * inverse + (zero + np.float32(0.5)))
        scales[number], offsets[number] = scale, -zero * scale
    return rounded, scales, offsets


@vector_kernel
def _restore_rows(
    products: np.ndarray, scales: np.ndarray, offsets: np.ndarray, sums: np.ndarray, bias: np.ndarray
) -> None:
    for number in range(len(products)):
        row, scale, offset = products[number], scales[number], offsets[number]
        for index in range(len(row)):
            row[index] = scale * row[index] + (offset * sums[index] + bias[index])
