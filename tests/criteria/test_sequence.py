"""The lattice criteria against the enumeration of paths."""

from collections import Counter

import numpy as np
import pytest
import torch

from sstream.criteria.sequence import SequenceLosses, scale_gradient
from sstream.hmm.transitions import THREE_STATES
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.paths import best_path
from sstream.lattice.repairs import add_path, add_silences
from sstream.lattice.sampling import sample_paths
from sstream.ragged import offsets
from tests.support.enumeration import lattice_paths, random_lattice, tiny_system

KAPPA = 0.3


@pytest.fixture(scope="module")
def hmm():
    return tiny_system(np.random.default_rng(0), topology=THREE_STATES)[2]


def example(hmm, seed, one_path):
    """Scores, and two lattices over their frames whose labels are of silence and of three other phones."""
    rng = np.random.default_rng(seed)
    phones = [hmm.phones.names.index(name) for name in ("SIL", "A_B", "A_S", "B_S")]
    choices = np.append(0, rng.choice(np.flatnonzero(np.isin(hmm.transitions.phone, phones)), 8))
    denominator = random_lattice(rng, labels=8)
    numerator = denominator._replace(
        labels=rng.permutation(denominator.labels), graph_cost=denominator.graph_cost[::-1].copy()
    )
    denominator, numerator = (
        each._replace(labels=choices[each.labels].astype(np.int32)) for each in (denominator, numerator)
    )
    loglikes = torch.tensor(rng.normal(0, 2, (denominator.state_frames()[-1], hmm.pdfs)), requires_grad=True)
    return loglikes, denominator, best_path(numerator, Scales()) if one_path else numerator


def enumerate_paths(hmm, loglikes, lattice):
    paths = lattice_paths(lattice)
    labels = np.array([path.labels for path in paths])
    acoustics = loglikes[np.arange(labels.shape[1]), hmm.transitions.pdf[labels]].sum(dim=1)
    return labels, KAPPA * acoustics - torch.tensor([path.graph_cost for path in paths], dtype=torch.float64)


def by_enumeration(name, hmm, loglikes, denominator, numerator, one_class=True):
    (heard, competing), (said, reference) = (enumerate_paths(hmm, loglikes, each) for each in (denominator, numerator))
    unit, silent = hmm.transitions.pdf if name == "smbr" else hmm.transitions.phone, ~hmm.is_speech
    right = (unit[heard][:, None] == unit[said]) & ~silent[heard][:, None]
    right |= silent[heard][:, None] & (True if name == "boosted" else silent[said] & one_class)
    wrong = torch.tensor((~right).sum(axis=2), dtype=torch.float64) @ reference.detach().softmax(0)
    if name in ("mmi", "boosted"):
        return (competing + 0.5 * wrong * (name == "boosted")).logsumexp(0) - reference.logsumexp(0)
    return competing.softmax(0) @ (-competing.log_softmax(0) if name == "entropy" else wrong)


def loss_of(name, losses, loglikes, denominator, numerator):
    if name == "entropy":
        return losses.entropy(loglikes, denominator)
    if name == "nce":
        torch.manual_seed(0)
        return losses.nce(loglikes, denominator, numerator, 5, 0.5)
    return (
        losses.mmi(loglikes, denominator, numerator, 0.5)
        if name == "boosted"
        else getattr(losses, name)(loglikes, denominator, numerator)
    )


@pytest.mark.parametrize("name", ["mmi", "boosted", "mpe", "smbr", "entropy"])
@pytest.mark.parametrize("seed", range(8))
def test_losses_and_gradients_match_enumeration(hmm, name, seed):
    case, one_class = example(hmm, seed, one_path=seed % 2), seed % 4 < 2
    ours, expected = (
        loss_of(name, SequenceLosses(hmm, KAPPA, one_class), *case),
        by_enumeration(name, hmm, *case, one_class),
    )
    assert ours.item() == pytest.approx(expected.item(), abs=1e-5)
    assert torch.allclose(*(torch.autograd.grad(loss, case[0])[0] for loss in (ours, expected)), atol=1e-5)


@pytest.mark.parametrize("name", ["mmi", "boosted", "mpe", "smbr", "entropy", "nce"])
def test_gradcheck(hmm, name):
    loglikes, *lattices = example(hmm, 1, one_path=True)
    assert torch.autograd.gradcheck(lambda x: loss_of(name, SequenceLosses(hmm, KAPPA), x, *lattices), loglikes)


@pytest.mark.parametrize("noise_scale", [0.0, 1.0])
def test_sequence_nce_approaches_its_expectation_over_all_paths(hmm, noise_scale):
    loglikes, denominator, numerator = example(hmm, 3, one_path=True)
    stored, truth = (
        torch.tensor([-p.cost(Scales(KAPPA)) for p in lattice_paths(each)]) for each in (denominator, numerator)
    )
    rivals, reference = (
        enumerate_paths(hmm, loglikes, each)[1] - stored.logsumexp(0) for each in (denominator, numerator)
    )
    noise, truth_noise = (noise_scale * x - (noise_scale * stored).logsumexp(0) for x in (stored, truth))
    softplus, count = torch.nn.functional.softplus, np.log(4)
    expected = softplus(truth_noise + count - reference) + 4 * noise.exp().double() @ softplus(rivals - noise - count)
    torch.manual_seed(0)
    losses = [
        SequenceLosses(hmm, KAPPA).nce(loglikes, denominator, numerator, 4, noise_scale).item() for _ in range(600)
    ]
    assert np.mean(losses) == pytest.approx(expected.item(), abs=4 * np.std(losses) / 600**0.5 + 1e-4)


def test_paths_are_drawn_by_their_probability():
    rng = np.random.default_rng(0)
    lattice = random_lattice(rng)
    arcs, paths, total = sample_paths(lattice, lattice.costs(Scales()), rng.random(20_000))
    drawn = Counter(tuple(path) for path in np.split(arcs, np.flatnonzero(np.diff(paths)) + 1))
    for path in lattice_paths(lattice):
        assert drawn[path.arcs] / 20_000 == pytest.approx(np.exp(-path.cost(Scales()) - total), abs=0.012)


def test_frame_rejection_zeroes_the_frames_whose_reference_no_path_has(hmm):
    loglikes, denominator, numerator = example(hmm, 5, one_path=True)
    losses, pdfs = SequenceLosses(hmm, KAPPA), hmm.transitions.pdf[numerator.labels]
    kept = losses.has_reference(denominator, pdfs)
    assert (
        kept.tolist()
        == (hmm.transitions.pdf[enumerate_paths(hmm, loglikes, denominator)[0]] == pdfs).any(axis=0).tolist()
    )
    assert 0 < kept.sum() < len(kept)
    plain, rejecting = (
        torch.autograd.grad(losses.mmi(x, denominator, numerator), loglikes)[0]
        for x in (loglikes, scale_gradient(loglikes, torch.from_numpy(kept)))
    )
    assert torch.equal(rejecting, plain * torch.from_numpy(kept)[:, None])


@pytest.mark.parametrize("seed", range(5))
def test_the_reference_is_added_once(hmm, seed):
    _, lattice, reference = example(hmm, seed, one_path=True)
    repaired = add_path(lattice, reference)
    before, after = (Counter(path.labels for path in lattice_paths(each)) for each in (lattice, repaired))
    assert after == before | {tuple(reference.labels): 1}
    assert add_path(repaired, reference) is repaired


def test_silences_go_beside_words_but_never_next_to_a_silence():
    def arcs(source, target, word, frames, label):
        costs = np.zeros(len(word), np.float32)
        return Lattice(
            *map(np.array, (source, target, word)), costs, costs, offsets(np.array(frames)), np.repeat(label, frames)
        )

    lattice = arcs([0, 1, 2, 2, 3, 4], [1, 2, 3, 3, 4, 5], [0, 1, 2, 3, 4, 5], [3, 4, 5, 5, 2, 3], [1, 2, 2, 2, 2, 2])
    repaired = add_silences(
        lattice, np.array([0, 1, 0], bool), lambda starts, n: arcs(n, n, 0 * n, n, np.ones_like(n)), 3
    )
    silent = repaired.word == 0
    assert list(zip(repaired.source[silent], repaired.target[silent], repaired.arc_frames[silent], strict=True)) == [
        (0, 1, 3),
        (2, 3, 5),
        (4, 5, 3),
    ]
