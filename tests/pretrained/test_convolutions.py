"""Convolutions as matrix products, beside torch's own."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from sstream.pretrained.convolutions import speed_up_convolutions


@pytest.mark.parametrize("seed", range(12))
def test_outputs_gradients_and_stored_weights_are_those_of_torch(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    widths, strides = rng.integers(1, 11, 3).tolist(), rng.integers(1, 6, 3).tolist()
    plain = nn.Sequential(
        nn.Conv1d(1, 6, widths[0], strides[0], bias=bool(seed % 2)),
        nn.GroupNorm(6, 6),
        nn.GELU(),
        nn.Conv1d(6, 4, widths[1], strides[1], bias=bool(seed % 2)),
        nn.Conv1d(4, 4, widths[2], strides[2], padding=seed % 3 // 2),
    ).double()
    fast = copy.deepcopy(plain)
    speed_up_convolutions(fast)
    signal = torch.randn(1 + seed % 3, 1, int(rng.integers(400, 500)), dtype=torch.float64)
    outputs = [network(signal) for network in (plain, fast)]
    torch.testing.assert_close(*outputs)
    for output in outputs:
        output.square().sum().backward()
    torch.testing.assert_close(*([each.grad for each in network.parameters()] for network in (plain, fast)))
    torch.testing.assert_close(plain.state_dict(), fast.state_dict())
