import copy

import pytest
import torch

from shard_tools.storage import locate
from sstream.models.network import NetworkSettings, make_network
from sstream.train.checkpoint import load_checkpoint, save_checkpoint
from sstream.train.optimizers import make_optimizer, orthogonalize
from sstream.train.settings import TrainSettings

MUON = TrainSettings(optimizer="muon", weight_decay=0.1)


@pytest.fixture
def network():
    torch.manual_seed(0)
    return make_network(NetworkSettings(kind="tdnnf", layers=2, width=16, dropout=0), 5, 7)


def step(network, optimizer, seed):
    optimizer.zero_grad()
    network(torch.randn(8, 30, 5, generator=torch.Generator().manual_seed(seed))).sin().sum().backward()
    optimizer.step()


@pytest.mark.parametrize("shape", [(8, 8), (6, 20), (20, 6)])
def test_singular_vectors_stay_and_singular_values_come_near_one(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    middle = left.T @ orthogonalize(left * torch.logspace(1, -1.5, min(shape)) @ right) @ right.T
    torch.testing.assert_close(middle, middle.diag().diag(), rtol=0, atol=1e-3)
    assert middle.diag().min() > 0.68 and middle.diag().max() < 1.21


def test_no_gradient_gives_no_step():
    assert not orthogonalize(torch.zeros(3, 4)).any()


def test_hidden_layers_move_as_with_the_muon_of_torch_and_the_rest_as_with_adamw(network):
    other, start = copy.deepcopy(network), copy.deepcopy(network)
    hidden = [each for each in other.hidden.parameters() if each.ndim == 2]
    options = {"lr": MUON.learning_rate, "weight_decay": 0.1}
    groups = [{"params": [other.output.weight]}, {"params": [p for p in other.parameters() if p.ndim == 1]}]
    groups[1]["weight_decay"] = 0
    theirs = [torch.optim.Muon(hidden, momentum=0.9, adjust_lr_fn="match_rms_adamw", **options)]
    theirs.append(torch.optim.AdamW(groups, **options))
    ours = make_optimizer(network, MUON)
    for _ in range(3):
        for mine, its in zip(network.parameters(), other.parameters(), strict=True):
            mine.grad = torch.randn_like(mine)
            its.grad = mine.grad.clone()
        for optimizer in ours, *theirs:
            optimizer.step()
    for mine, its, first in zip(network.parameters(), other.parameters(), start.parameters(), strict=True):
        assert (mine - its).norm() < 0.05 * (its - first).norm()  # torch rounds to bfloat16.


def test_a_checkpoint_resumes_exactly(network, tmp_path):
    resumed, file = copy.deepcopy(network), locate(tmp_path / "checkpoint")
    optimizer, other = make_optimizer(network, MUON), make_optimizer(resumed, MUON)
    step(network, optimizer, 0)
    save_checkpoint(file, network, optimizer, {})
    load_checkpoint(file, resumed, other)
    step(network, optimizer, 1)
    step(resumed, other, 1)
    torch.testing.assert_close(resumed.state_dict(), network.state_dict(), rtol=0, atol=0)
