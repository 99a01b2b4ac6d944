import math

import pytest
import torch

import sstream
from shard_tools.storage import locate
from sstream.models.network import NetworkSettings, make_network
from sstream.train.loop import Trainer
from sstream.train.objectives import CrossEntropy
from sstream.train.process_group import ProcessGroup
from sstream.train.rbm import Rbm
from sstream.train.schedule import halving
from sstream.train.settings import RuntimeSettings, TrainSettings


@pytest.mark.parametrize("gaussian", [False, True])
def test_a_step_of_contrastive_divergence(gaussian):
    torch.manual_seed(0)
    weights, hidden_bias, visible_bias, visible = (
        0.1 * torch.randn(3, 4),
        torch.randn(3),
        0.1 * torch.randn(4),
        torch.rand(6, 4),
    )
    rbm, state = Rbm(weights.clone(), hidden_bias.clone(), visible_bias.clone(), gaussian), torch.get_rng_state()
    rbm.step(visible, 0.5)
    torch.set_rng_state(state)
    hidden = torch.sigmoid(visible @ weights.T + hidden_bias)
    rebuilt = (torch.rand(6, 3) < hidden).float() @ weights + visible_bias
    rebuilt = rebuilt if gaussian else rebuilt.sigmoid()
    echo = torch.sigmoid(rebuilt @ weights.T + hidden_bias)
    change = torch.stack(
        [torch.outer(h, v) - torch.outer(e, r) for h, v, e, r in zip(hidden, visible, echo, rebuilt, strict=True)]
    )
    expected = (
        weights + 0.5 * (change.mean(dim=0) - 2e-4 * weights),
        hidden_bias + 0.5 * (hidden - echo).mean(dim=0),
        visible_bias + 0.5 * (visible - rebuilt).mean(dim=0),
    )
    assert all(torch.allclose(a, b, atol=1e-6) for a, b in zip(rbm.parameters, expected, strict=True))


def test_a_gaussian_rbm_learns_its_data_and_recovers_from_an_explosion():
    torch.manual_seed(0)
    patterns, rbm = torch.randn(4, 20), Rbm(50 * torch.randn(16, 20), torch.zeros(16), torch.zeros(20), gaussian=True)
    errors = [rbm.step(patterns[torch.randint(4, [100])] + 0.1 * torch.randn(100, 20), 0.005) for _ in range(400)]
    assert errors[0] > 1000
    assert errors[-1] < 0.3


@pytest.mark.parametrize(
    ("losses", "share"),
    [([], 1), ([3, 2.9], 1), ([3, 2.98], 0.5), ([3, 3.5], 0.5), ([3, 2.98, 2.5], 0.25), ([3, 2.98, 2.5, 2.499], 0)],
)
def test_halving(losses, share):
    assert halving(losses) == share


def test_an_epoch_that_raises_the_held_out_loss_is_undone(labelled, tmp_path, monkeypatch):
    torch.manual_seed(0)
    train, held_out = (
        sstream.Stream(labelled, layer="aligned", features="features", chunks=sstream.Chunks(1), batch_seconds=5)
        for _ in range(2)
    )
    objective = CrossEntropy(
        make_network(NetworkSettings(kind="feedforward", splice=0, layers=1, width=16), 40, train.tied_states)
    )
    trainer, update, shares = (
        Trainer(objective, TrainSettings(), RuntimeSettings(), ProcessGroup(), 0),
        Trainer._update,
        {},
    )

    def spoil(self, batches, epoch, share):
        shares[epoch] = share
        return update(self, batches, epoch, -share if epoch else share)

    monkeypatch.setattr(Trainer, "_update", spoil)
    history = trainer.train(train, 9, locate(tmp_path), held_out)
    loss, weight = (
        sum(column)
        for column in zip(*((objective(b)[0].item(), b.weights.sum().item()) for b in held_out), strict=True)
    )
    assert shares == {0: 1, 1: 1, 2: 0.5}
    assert math.isclose(loss / weight, history[0]["held_out"], rel_tol=1e-5)
    assert history[0]["held_out"] < history[2]["held_out"] < history[1]["held_out"]
