"""Each frame-level loss against its formula."""

import numpy as np
import pytest
import torch

import sstream
from sstream.criteria.cross_entropy import soft_cross_entropy
from sstream.criteria.noise_contrastive import noise_contrastive
from sstream.criteria.segments import segment_weights
from sstream.hmm.transitions import HmmState, Transitions
from sstream.lattice.codec import decode_lattice
from sstream.lattice.lattice import Scales
from sstream.lattice.posteriors import frame_posteriors
from sstream.models.folder import read_model
from sstream.models.network import NetworkSettings, make_network
from sstream.train.objectives import NoiseContrastive, TwoOutputs
from sstream.train.priors import target_shares


def make_batch(features, targets, sources):
    rows = torch.zeros(len(features), dtype=torch.int64)
    return sstream.Batch(
        ids=[],
        texts=[],
        features=features,
        lengths=rows,
        starts=rows,
        sources=sources,
        targets=targets,
        weights=torch.ones(targets.shape),
    )


def test_segment_weights_give_the_mean_of_each_state_and_of_each_phones_states():
    one, two = (
        (HmmState(0, 0, ((0, 0.5), (1, 0.5))),),
        tuple(HmmState(n, n, ((n, 0.5), (n + 1, 0.5))) for n in range(2)),
    )
    transitions = Transitions.untrained(((), one, two), np.array([[1, 0, 0, 0], [2, 0, 1, 1], [2, 1, 2, 2]]))
    labels, losses = np.array([2, 1, 1, 2, 4, 3, 6]), np.array([1, 2, 6, 5, 2, 4, 9])
    assert segment_weights(labels, transitions, "state") @ losses == pytest.approx(3 + 5 + 3 + 9)
    assert segment_weights(labels, transitions, "phone") @ losses == pytest.approx(3 + 5 + (3 + 9) / 2)


def test_segment_priors_count_segments_and_confidences_multiply_the_weights(labelled, tone_model):
    transitions = read_model(tone_model).hmm.transitions
    labels = np.concatenate([row["alignment"] for row in sstream.Layer.open(labelled, "decoded").rows("alignment")])
    counts = np.bincount(transitions.pdf[labels[~transitions.is_loop[labels]]], minlength=transitions.pdfs)

    def stream(**options):
        return sstream.Stream(sstream.Source(labelled, layer="decoded", features="features", **options))

    assert target_shares(stream(segments="state"), len(counts)).numpy() == pytest.approx(
        counts / counts.sum(), abs=5e-4
    )
    weighting = sstream.Weighting(unit="frame", exponent=2)
    for a, b, both in zip(
        stream(segments="state"),
        stream(weighting=weighting),
        stream(segments="state", weighting=weighting),
        strict=True,
    ):
        assert torch.allclose(a.weights * b.weights, both.weights)


def test_soft_targets_are_the_lattices_posteriors_and_hard_ones_stay_certain(labelled, tone_model):
    layer, pdf = sstream.Layer.open(labelled, "decoded"), read_model(tone_model).hmm.transitions.pdf
    lattice = decode_lattice(layer.read(labelled.shards[0]).bulky("lattice", 0))
    expected = torch.tensor(frame_posteriors(lattice, Scales(**layer.settings["scales"]), pdf).toarray()).float()
    sources = [sstream.Source(labelled, layer="decoded", soft_targets=soft) for soft in ("decoded", None)]
    rows = {(key, int(b.sources[n])): (b, n) for b in sstream.Stream(sources) for n, key in enumerate(b.ids)}
    logits = torch.randn(expected.shape)
    for source, (batch, row) in enumerate(rows[next(iter(labelled)).id, source] for source in (0, 1)):
        hard, *soft, weights = (
            x[row, : len(logits)] for x in (batch.targets, batch.soft_targets, batch.soft_shares, batch.weights)
        )
        reference = torch.nn.functional.cross_entropy(logits, hard if source else expected, reduction="sum")
        assert soft_cross_entropy(logits, *soft, weights).item() == pytest.approx(reference.item(), rel=1e-3)
    assert expected.max(dim=1).values.min() < 0.99


def test_the_gradient_of_noise_contrastive_estimation():
    torch.manual_seed(0)
    scores, noise = torch.randn(4, dtype=torch.float64, requires_grad=True), torch.tensor([0.1, 0.2, 0.3, 0.4])
    loss = noise_contrastive(scores[0], scores[1:], noise[0].log(), noise[1:].log(), torch.tensor(2.0))
    share = scores.exp() / (scores.exp() + 3 * noise)
    assert torch.allclose(torch.autograd.grad(loss, scores)[0], 2 * (share - torch.tensor([1, 0, 0, 0])))


def test_noise_contrastive_training_learns_normalised_probabilities():
    torch.manual_seed(0)
    network = make_network(NetworkSettings(kind="feedforward", splice=0, layers=1, width=8, dropout=0), 1, 3)
    objective, truth = NoiseContrastive(network, torch.tensor([0.2, 0.3, 0.5]), 16), torch.tensor([0.7, 0.2, 0.1])
    optimizer = torch.optim.Adam(objective.parameters(), 0.03)
    for step in range(500):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 500)
        optimizer.zero_grad()
        objective(make_batch(torch.ones(64, 1, 1), truth.multinomial(64, True)[:, None], None))[0].backward()
        optimizer.step()
    assert torch.allclose((network(torch.ones(1, 1, 1)) + objective.normalizer).exp()[0, 0], truth, atol=0.04)


@pytest.mark.parametrize("source", [0, 1])
def test_each_kind_of_data_trains_its_own_output_layer(source):
    objective = TwoOutputs(make_network(NetworkSettings(kind="feedforward", splice=0, width=8), 2, 3))
    objective(make_batch(torch.randn(5, 1, 2), torch.randint(3, (5, 1)), torch.full([5], source)))[0].backward()
    layers = objective.network.output, objective.second, objective.network.hidden[0].linear
    assert [bool(layer.weight.grad.any()) for layer in layers] == [source == 0, source == 1, True]
