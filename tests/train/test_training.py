import numpy as np
import pytest
import torch

from sstream.criteria.cross_entropy import weighted_cross_entropy
from sstream.models.inference import Scorer
from sstream.models.network import NetworkSettings, make_network


@pytest.fixture(params=["tdnn", "feedforward"])
def network(request):
    torch.manual_seed(0)
    return make_network(NetworkSettings(kind=request.param, width=16), 5, 7).eval()


def gradient(network, features, targets, weights):
    loss = weighted_cross_entropy(network(features), targets, weights)
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, network.parameters())])


def test_a_frame_of_weight_zero_changes_no_gradient(network):
    features, targets = torch.randn(4, 6 + 2 * network.context, 5), torch.randint(7, (4, 6))
    weights = torch.rand(4, 6)
    weights[0, 2] = weights[3] = 0
    before = gradient(network, features, targets, weights)
    assert torch.allclose(before, gradient(network, features[:3], targets[:3], weights[:3]), atol=1e-6)
    features[3], targets[0, 2] = 100, (targets[0, 2] + 1) % 7
    assert torch.equal(before, gradient(network, features, targets, weights))
    targets[0, 1] = (targets[0, 1] + 1) % 7
    assert not torch.allclose(before, gradient(network, features, targets, weights))


def test_no_weight_at_all_gives_a_zero_gradient(network):
    features = torch.randn(2, 1 + 2 * network.context, 5)
    assert not gradient(network, features, torch.zeros(2, 1, dtype=torch.long), torch.zeros(2, 1)).any()


def test_a_weight_of_two_is_the_frame_twice():
    logits, targets = torch.randn(2, 4), torch.tensor([1, 3])
    twice = torch.nn.functional.cross_entropy(logits[[0, 0, 1]], targets[[0, 0, 1]], reduction="sum")
    assert weighted_cross_entropy(logits, targets, torch.tensor([2.0, 1.0])) == pytest.approx(twice)


def test_batched_scores_are_those_of_each_utterance_alone(network):
    network.log_priors.copy_(torch.randn(7))
    utterances = [np.random.default_rng(n).normal(size=(n, 5)).astype(np.float32) for n in (1, 1500, 30)]
    for features, scores in zip(utterances, Scorer(network, torch.device("cpu"))(utterances), strict=True):
        padded = torch.from_numpy(np.pad(features, ((network.context,) * 2, (0, 0)), "edge"))
        expected = network(padded[None])[0].log_softmax(dim=1) - network.log_priors
        np.testing.assert_allclose(scores, expected.detach().numpy(), atol=1e-4)
