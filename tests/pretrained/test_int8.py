"""Matrix products in int8, beside torch's own in float32."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.int8 import suits_int8, use_int8

pytestmark = pytest.mark.skipif(not suits_int8(torch.empty(256, 256)), reason="this processor has no int8 kernels")


def with_int8(plain):
    holder = nn.Sequential(copy.deepcopy(plain.requires_grad_(False)))
    speed_up_convolutions(holder)
    use_int8(holder)
    return holder[0]


def row_errors(result, expected):
    return ((result - expected).norm(dim=-1) / expected.norm(dim=-1)).detach()


@pytest.mark.parametrize("seed", range(6))
def test_outputs_and_gradients_are_near_those_of_torch_in_rows_of_any_size(seed):
    torch.manual_seed(seed)
    inputs, outputs = np.random.default_rng(seed).integers(256, 400, 2).tolist()
    plain = nn.Linear(inputs, outputs, bias=bool(seed % 2))
    sizes = 10 ** torch.linspace(-4, 4, 9)[:, None]
    values = (torch.randn(2, 9, inputs) + [0, 4, -4][seed % 3]) * sizes
    gradient, found = torch.randn(2, 9, outputs) * sizes, []
    for network in plain, with_int8(plain):
        given = values.clone().requires_grad_()
        result = network(given)
        result.backward(gradient)
        found.append((result, given.grad))
    for expected, result in zip(*found, strict=True):
        assert 0 < row_errors(result, expected).max() < 0.02


def test_the_largest_products_do_not_overflow_and_zeros_stay_zeros():
    plain = nn.Linear(512, 256, bias=False)
    nn.init.ones_(plain.weight)
    values = torch.tensor([[1.0], [-1.0], [0.0]]).expand(3, 512)
    torch.testing.assert_close(with_int8(plain)(values), plain(values), rtol=1e-4, atol=1e-6)


def test_a_row_does_not_depend_on_the_rows_beside_it():
    torch.manual_seed(0)
    fast, values = with_int8(nn.Linear(256, 256)), torch.randn(5, 256) * torch.tensor([1, 9, 99, 999, 0])[:, None]
    torch.testing.assert_close(fast(values)[:1], fast(values[:1]))


@pytest.mark.parametrize(("rows", "width", "stride"), [(1, 3, 2), (2, 2, 2), (3, 2, 5)])
def test_a_strided_convolution_is_near_that_of_torch(rows, width, stride):
    torch.manual_seed(rows)
    plain, signal = nn.Conv1d(256, 300, width, stride), torch.randn(rows, 256, 24)
    assert 0 < row_errors(with_int8(plain)(signal).mT, plain(signal).mT).max() < 0.02


def test_small_and_trained_layers_stay_exact_and_all_weights_stay():
    plain = nn.Sequential(nn.Linear(32, 256).requires_grad_(False), nn.Linear(256, 256))
    fast, values = copy.deepcopy(plain), torch.randn(4, 32)
    use_int8(fast)
    assert torch.equal(fast(values), plain(values))
    torch.testing.assert_close(with_int8(plain).state_dict(), plain.state_dict(), rtol=0, atol=0)
