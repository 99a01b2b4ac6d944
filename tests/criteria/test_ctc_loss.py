from itertools import groupby, product

import numpy as np
import pytest
import torch
from torch.nn import functional

from sstream.criteria.ctc import WILDCARD, TokenArc, ctc_graph, ctc_logprobs


def random_logits(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).normal(0, 2, shape)).requires_grad_()


def logprob(logits, arcs):
    return ctc_logprobs(logits.log_softmax(dim=1)[None], [len(logits)], [ctc_graph(arcs, 0)])[0][0]


@pytest.mark.parametrize("seed", range(5))
def test_one_path_has_the_loss_and_the_gradient_of_torch(seed):
    rng, logits = np.random.default_rng(seed), random_logits(seed, 4, 20, 4)
    lengths, targets = rng.integers(12, 21, 4).tolist(), [rng.integers(1, 4, size).tolist() for size in (0, 1, 4, 6)]
    graphs = [ctc_graph([TokenArc(0, 1, each[:2]), TokenArc(1, 2, each[2:])], 0) for each in targets]
    ours = -ctc_logprobs(logits.log_softmax(dim=2), lengths, graphs)[0]
    flat, sizes = torch.tensor([token for each in targets for token in each]), list(map(len, targets))
    theirs = functional.ctc_loss(logits.log_softmax(dim=2).transpose(0, 1), flat, lengths, sizes, reduction="none")
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), logits)[0] for each in (ours, theirs)))


LATTICE = [
    TokenArc(0, 1, [1], 0.3),
    TokenArc(0, 1, [2, 1], 1.0),
    TokenArc(0, 1, [], 2.0),
    TokenArc(1, 2, [1]),
    TokenArc(1, 2, [2], 0.5),
]


@pytest.mark.parametrize("seed", range(3))
def test_a_lattice_sums_over_every_labelling_of_the_frames(seed):
    logits, costs = random_logits(seed, 5, 3), {}
    for first, second in product(LATTICE[:3], LATTICE[3:]):
        costs.setdefault((*first.tokens, *second.tokens), []).append(first.cost + second.cost)
    probabilities, total = logits.softmax(dim=1).detach().numpy(), 0.0
    for path in product(range(3), repeat=5):
        tokens = tuple(token for token, _ in groupby(path) if token)
        total += probabilities[range(5), path].prod() * np.exp(-np.array(costs.get(tokens, []))).sum()
    assert logprob(logits, LATTICE).item() == pytest.approx(np.log(total))


@pytest.mark.parametrize(
    "arcs", [LATTICE, [TokenArc(0, 1, [1]), TokenArc(1, 2, [WILDCARD], frames=(2, 5)), TokenArc(2, 3, [1])]]
)
def test_gradcheck(arcs):
    assert torch.autograd.gradcheck(lambda logits: logprob(logits, arcs), random_logits(0, 7, 3))


def test_a_wildcard_takes_whatever_is_said_but_only_in_its_own_frames():
    logits = (12 * functional.one_hot(torch.tensor([1, 2, 3, 2, 1]), 4)).double().requires_grad_()
    arcs = [TokenArc(0, 1, [1]), TokenArc(1, 2, [WILDCARD], frames=(1, 4)), TokenArc(2, 3, [1])]
    (value := logprob(logits, arcs)).backward()
    assert value.item() == pytest.approx(0, abs=1e-3)
    assert logits.grad.abs().max() < 1e-3
    arcs[1] = arcs[1]._replace(frames=(1, 3))
    assert logprob(logits, arcs).item() < -10


def test_too_few_frames_give_no_path_and_no_gradient():
    logits = random_logits(0, 2, 3)
    totals, posteriors = ctc_logprobs(logits[None], [2], [ctc_graph([TokenArc(0, 1, [1, 1])], 0)])
    assert totals.item() == -np.inf and not posteriors.any()
