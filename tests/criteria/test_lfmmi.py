"""The denominator and the numerators of LF-MMI against the enumeration of paths."""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
import torch

import sstream
from sstream.criteria.denominator import kernel_pass, log_denominator, torch_pass
from sstream.criteria.numerator import log_numerator
from sstream.hmm.denominator_graph import DenominatorGraph
from sstream.hmm.phone_lattice import phone_lattice
from sstream.hmm.phone_lm import PhoneLm, phone_sequence
from sstream.hmm.splitting import END, HALF, START, split
from sstream.hmm.topologies.chain import TWO_LABELS
from sstream.hmm.tree import Tree
from sstream.lattice.frame_costs import encode_frame_costs, label_costs
from sstream.lattice.lattice import Scales
from sstream.lattice.posteriors import frame_posteriors
from sstream.lattice.word_lattice import word_lattice
from sstream.models.factorised import FactorisedLayer
from sstream.models.inference import Scorer
from sstream.models.network import NetworkSettings, SplicedNetwork
from sstream.search.beam import Searcher
from sstream.search.settings import SearchSettings
from sstream.train.lfmmi import SHIFT, LfmmiObjective, LfmmiSettings
from sstream.train.row_threads import row_threads
from tests.support.enumeration import lattice_paths, tiny_system

SCALES = Scales(1.0)


def random_graph(rng, states=3, arcs=7, pdfs=4):
    source, target = (
        np.append(np.arange(states), rng.integers(states, size=arcs - states)),
        rng.integers(states, size=arcs),
    )
    return DenominatorGraph(
        source, target, rng.integers(pdfs, size=arcs), rng.uniform(0.1, 1, arcs), rng.dirichlet([1] * states)
    )


@pytest.mark.parametrize("leak", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_the_denominator_sums_over_all_sequences_of_arcs(seed, leak):
    rng = np.random.default_rng(seed)
    graph, scores = random_graph(rng), torch.tensor(rng.normal(size=(2, 4, 4)), requires_grad=True)
    total = 0
    for arcs in map(list, product(range(7), repeat=4)):
        source, target = graph.source[arcs], graph.target[arcs]
        joins = np.append(graph.initial[source[0]], source[1:] == target[:-1]) + leak * graph.initial[source]
        total = total + np.prod(joins * graph.probability[arcs]) * scores[:, range(4), graph.pdf[arcs]].sum(dim=1).exp()
    assert torch.allclose(log_denominator(scores, graph, leak), total.log())
    assert torch.autograd.gradcheck(lambda x: log_denominator(x, graph, leak), scores)


@pytest.mark.parametrize(("chunks", "threads"), [(1, 1), (37, 1), (37, 3)])
def test_the_kernel_equals_the_torch_version(chunks, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    rng = np.random.default_rng(0)
    graph, scores = random_graph(rng, 40, 300, 25), torch.tensor(rng.normal(0, 12, (chunks, 30, 25)))
    for ours, expected in zip(kernel_pass(scores.float(), graph, 0.1), torch_pass(scores, graph, 0.1), strict=True):
        assert torch.allclose(ours.double(), expected, rtol=1e-5, atol=1e-4)


@pytest.fixture(scope="module")
def system():
    """A graph with two labels a phone, and a denominator that allows every sequence of its phones."""
    _, _, hmm, graph = tiny_system(np.random.default_rng(0), topology=TWO_LABELS)
    rng = np.random.default_rng(0)
    phones = [hmm.phones.names.index(name) for name in ("SIL", "A_S", "B_S")]
    with_context = replace(hmm, tree=Tree(2, 1, hmm.tree.roots, hmm.tree.nodes, hmm.tree.questions))
    return with_context, graph, PhoneLm.estimate([rng.choice(phones, 12) for _ in range(200)], with_context, 3)


def decode(system, seed, frames=10, beam=2.5):
    """Log-likelihoods, their lattice, and that as phones."""
    hmm, graph, lm = system
    loglikes = np.random.default_rng(seed).normal(0, 1.5, (frames, hmm.pdfs)).astype(np.float32)
    trellis = Searcher(graph, 1 << 14).search(loglikes, SearchSettings(acoustic_scale=1, lattice_beam=beam))
    lattice, pdf = word_lattice(trellis.lattice, hmm.boundaries, SCALES, beam, by_phones=True)[0], hmm.transitions.pdf
    costs = label_costs(lattice, encode_frame_costs(lattice, loglikes, pdf), pdf)
    started = np.where(hmm.transitions.starts_phone, hmm.root_phones[hmm.transitions.phone], -1)
    return (
        loglikes,
        lattice,
        lambda lm=lm, pace=1.0: phone_lattice(lattice, costs, SCALES, started, lm, pace, round(frames * pace)),
    )


def numerator_paths(numerator, state=START):
    """Each sequence of pdfs with its cost."""
    if state == END:
        yield (), 0.0
    for phone in numerator.phones[numerator.phones["source"] == state].tolist():
        _, target, start, end, first_pdf, loop_pdf, cost = phone
        pdfs = [loop_pdf if n or first_pdf == HALF else first_pdf for n in range(end - start)]
        yield from (((*pdfs, *rest), cost + more) for rest, more in numerator_paths(numerator, target))


def summed(paths):
    total = Counter()
    for pdfs, cost in paths:
        total[pdfs] += np.exp(-cost)
    return total


def moved(hmm, labels, tolerance):
    """The pdfs of every way to move the starts of the phones, other than one on the first frame."""
    starts = np.flatnonzero(hmm.transitions.starts_phone[labels[1:]]) + 1
    phones = [labels[0], *labels[starts]]
    for moves in product(range(-tolerance, tolerance + 1), repeat=len(starts)):
        lengths = np.diff([0, *(starts + np.array(moves, int)), len(labels)])
        if lengths[0] >= hmm.transitions.starts_phone[labels[0]] and (lengths[1:] > 0).all():
            pieces = ([label, *[hmm.transitions.loop[label]] * n][:n] for label, n in zip(phones, lengths, strict=True))
            yield tuple(hmm.transitions.pdf[[label for piece in pieces for label in piece]].tolist())


@pytest.mark.parametrize("seed", range(10))
def test_smart_chunks_have_the_frame_posteriors_of_the_whole_lattice(system, seed):
    loglikes, lattice, phones = decode(system, seed, frames=24, beam=4)
    expected = frame_posteriors(lattice, SCALES, system[0].transitions.pdf).toarray()
    assert expected.max(axis=1).min() < 0.95
    for first, end in pairwise(range(-2, 30, 7)):
        scores = torch.from_numpy(np.pad(loglikes, ((2, 9), (0, 0)))[None, first + 2 : end + 2])
        posteriors = log_numerator(scores, [split(phones(), first, end, 0, 1.0, smart=True)])[1][0].numpy()
        assert posteriors == pytest.approx(np.pad(expected, ((2, 9), (0, 0)))[first + 2 : end + 2], abs=1e-4)


@pytest.mark.parametrize("tolerance", [0, 1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_smart_tolerance_accepts_each_shifted_path_exactly_once(system, seed, tolerance):
    (loglikes, lattice, phones), hmm, (first, end) = (
        decode(system, seed),
        system[0],
        [(0, 5), (2, 8), (4, 10), (3, 4)][seed % 4],
    )
    paths, expected = lattice_paths(lattice), []
    total = np.logaddexp.reduce([-path.cost(SCALES) for path in paths])
    for path in paths:
        labels = np.array(path.labels[first:end])
        outside = path.cost(SCALES) + loglikes[range(first, end), hmm.transitions.pdf[labels]].sum() + total
        expected += [(pdfs, outside + (end - first) * np.log(2)) for pdfs in moved(hmm, labels, tolerance)]
    assert summed(numerator_paths(split(phones(), first, end, tolerance, 1.0, smart=True))) == pytest.approx(
        summed(expected), rel=1e-3
    )


@pytest.mark.parametrize("tolerance", [0, 1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_naive_chunks_are_pieces_of_the_whole_utterances_shifted_paths(system, seed, tolerance):
    (_, lattice, phones), (first, end) = (
        decode(system, seed, frames=8, beam=1.5),
        [(0, 4), (2, 6), (4, 8), (3, 4)][seed % 4],
    )
    expected = {
        pdfs[first:end]
        for path in lattice_paths(lattice)
        for pdfs in moved(system[0], np.array(path.labels), tolerance)
    }
    assert summed(numerator_paths(split(phones(), first, end, tolerance, 0.5, smart=False))).keys() == expected


@pytest.mark.parametrize("lm_scale", [0.0, 0.3])
def test_the_denominators_costs_get_what_the_lm_scale_leaves(system, lm_scale):
    (hmm, _, lm), (_, lattice, phones), expected = system, decode(system, 0), []
    for path in lattice_paths(lattice):
        state, cost, labels = 0, -np.log(lm.initial[0]), np.array(path.labels)
        for phone in hmm.root_phones[phone_sequence(labels, hmm)]:
            state, cost = lm.target[state, phone], cost + lm.cost[state, phone]
        expected.append(
            (tuple(hmm.transitions.pdf[labels]), lm_scale * path.graph_cost + (1 - lm_scale) * cost + 10 * np.log(2))
        )
    assert summed(numerator_paths(split(phones(), 0, 10, 0, lm_scale, smart=False))) == pytest.approx(
        summed(expected), rel=1e-4, abs=0
    )


def test_the_phone_lm_has_the_trigrams_frequencies_and_no_others(system):
    hmm = system[0]
    a, b = (hmm.phones.names.index(name) for name in ("A_S", "B_S"))
    lm = PhoneLm.estimate([np.array([a, b, a]), np.array([a, b, b]), np.array([a, b, b, a])], hmm, 3)
    state = lm.target[lm.target[0, 0], 1]
    assert np.exp(-lm.cost[state, :2]) == pytest.approx([1 / 3, 2 / 3])
    assert (lm.target[state, 2:] == -1).all()
    graph = lm.graph()
    assert np.bincount(graph.source, graph.probability)[state] == pytest.approx(1)


def test_the_numerator_sums_its_paths_and_stays_below_the_denominator(system):
    loglikes, _, phones = decode(system, 2)
    best = decode(system, 2, beam=0)[2]
    numerator, scores = (
        split(phones(), 2, 8, 1, 0.5, smart=True),
        torch.tensor(loglikes[None, 2:8], dtype=torch.float64, requires_grad=True),
    )
    expected = torch.stack(
        [scores[0, range(6), pdfs].sum() - cost for pdfs, cost in numerator_paths(numerator)]
    ).logsumexp(0)
    assert log_numerator(scores, [numerator])[0].item() == pytest.approx(expected.item())
    assert torch.autograd.gradcheck(lambda x: log_numerator(x, [numerator])[0], scores)
    assert log_numerator(scores, [split(best(), 2, 8, 1, 0.0, smart=False)])[0] < log_denominator(
        scores, system[2].graph(), 0
    )


@pytest.mark.parametrize("pace", [0.9, 1.1])
def test_at_another_pace_every_phone_keeps_a_frame(system, pace):
    phones = decode(system, 1, frames=40)[2](pace=pace)
    assert phones.times[-1] == round(40 * pace)
    assert (phones.times[phones.phones["target"]] > phones.times[phones.phones["source"]]).all()


def objective_and_batch(system, numerators, weights, precision="float32", **settings):
    torch.manual_seed(0)
    network = SplicedNetwork(NetworkSettings(kind="tdnnf", width=8, layers=2, dropout=0), 5, system[0].pdfs, 3)
    features, rows = (
        torch.randn(len(weights), 3 * weights.shape[1] + 2 * (network.context + SHIFT), 5),
        torch.zeros(len(weights)),
    )
    batch = sstream.Batch(
        ids=[],
        texts=[],
        features=features,
        lengths=rows,
        starts=rows,
        sources=rows,
        weights=weights,
        supervision=numerators,
    )
    settings = LfmmiSettings(precision=precision, **settings)
    return LfmmiObjective(network, system[0], system[2].graph(), settings, chunked=True).eval(), batch


def gradient(objective, batch):
    outcome = objective(objective.collate(batch))
    return outcome, torch.cat([part.flatten() for part in torch.autograd.grad(outcome.loss, objective.parameters())])


def test_chunks_with_no_path_are_dropped_and_counted(system):
    phones = decode(system, 0)[2]
    good = split(phones(), 0, 10, 1, 0.5, smart=True)
    assert phones(lm=PhoneLm.estimate([np.full(3, system[0].phones.names.index("SPN_S"))], system[0], 3)) is None
    objective, batch = objective_and_batch(
        system, [good, good._replace(phones=good.phones[:1]), None], torch.ones(3, 10)
    )
    alone = replace(batch, features=batch.features[:1], weights=batch.weights[:1], supervision=[good])
    (outcome, ours), (expected, theirs) = gradient(objective, batch), gradient(objective, alone)
    assert (outcome.dropped, outcome.loss.item()) == (2, pytest.approx(expected.loss.item()))
    assert torch.allclose(ours, theirs, atol=1e-5)
    assert not gradient(objective, replace(batch, weights=0 * batch.weights))[1].any()


def test_the_regulariser_over_phones_has_the_summed_targets_of_their_pdfs(system):
    hmm, numerators = system[0], [split(decode(system, 0)[2](), 0, 10, 1, 0.5, smart=True)]

    def targets(units):
        """The second layer starts at 0, so its bias has the gradient of a uniform guess less the summed targets."""
        objective, batch = objective_and_batch(system, numerators, torch.ones(1, 10), cross_entropy_units=units)
        (found,) = torch.autograd.grad(objective(objective.collate(batch)).loss, objective.second.bias)
        return 10 / len(found) - found.numpy() / 0.1

    units = defaultdict(set)
    for label in range(1, hmm.transitions.labels):
        key = hmm.phones.base_ids[hmm.transitions.phone[label]], hmm.transitions.is_loop[label]
        units[key].add(hmm.transitions.pdf[label])
    by_pdf = targets("pdfs")
    assert len(by_pdf) == hmm.pdfs and by_pdf.sum() == pytest.approx(10, abs=1e-3)
    assert targets("phones") == pytest.approx([by_pdf[list(units[key])].sum() for key in sorted(units)], abs=1e-3)


@pytest.mark.parametrize("is_native", [True, False])
def test_mixed_precision_only_rounds_the_gradient_and_only_where_bfloat16_is_native(system, monkeypatch, is_native):
    monkeypatch.setattr("sstream.runner.runtime.has_bfloat16", lambda device: is_native)
    numerators = [split(decode(system, 0)[2](), 0, 10, 1, 0.5, smart=True)] * 4
    (exact, theirs), (rounded, ours) = (
        gradient(*objective_and_batch(system, numerators, torch.ones(4, 10), each)) for each in ("float32", "mixed")
    )
    assert rounded.loss.dtype == ours.dtype == torch.float32 and ours.equal(theirs) != is_native
    assert rounded.loss.item() == pytest.approx(exact.loss.item(), rel=0.02)
    assert torch.cosine_similarity(ours, theirs, dim=0) > 0.99


@pytest.mark.parametrize("step", [1, 3])
def test_a_factorised_layer_gives_what_splicing_each_frame_gives(step):
    torch.manual_seed(0)
    layer, x = FactorisedLayer(step, 12, 3, 0), torch.randn(2, 11, 12)

    def narrow(t):
        return layer.down(torch.cat([x[:, t - step], x[:, t]], dim=1))

    def output(t):
        return layer.norm(layer.up(torch.cat([narrow(t), narrow(t + step)], dim=1)).relu()) + 0.66 * x[:, t]

    torch.testing.assert_close(layer(x), torch.stack([output(t) for t in range(step, 11 - step)], dim=1))


def test_a_minute_in_one_piece_has_a_finite_loss_even_with_wild_scores(system):
    objective, batch = objective_and_batch(
        system, [split(decode(system, 0, frames=2000, beam=0.5)[2](), 0, 2000, 1, 0.5, False)], torch.ones(1, 2000)
    )
    objective.network.output.weight.data *= 100
    outcome, found = gradient(objective, batch)
    assert (outcome.dropped, bool(outcome.loss.isfinite()), bool(found.isfinite().all())) == (0, True, True)


def test_a_subsampling_network_gives_the_same_for_a_chunk_as_for_its_utterance():
    torch.manual_seed(0)
    network = SplicedNetwork(NetworkSettings(kind="tdnnf", width=16), 5, 7, 3).eval()
    features = torch.randn(100, 5)
    [whole] = Scorer(network, torch.device("cpu"))([features.numpy()])
    chunk = network(features[None, 30 - network.context : 60 + network.context])[0].log_softmax(dim=1)
    assert (len(whole), whole[10:20]) == (34, pytest.approx(chunk.detach().numpy(), abs=1e-5))


def test_the_bottleneck_is_pulled_back_to_semi_orthogonal():
    torch.manual_seed(0)
    layer = FactorisedLayer(1, 32, 8, 0)
    layer.down.weight.data = 3 * layer.down.weight + 0.1 * torch.randn(8, 64)
    for _ in range(20):
        layer.constrain()
    product = layer.down.weight @ layer.down.weight.T
    assert torch.allclose(product / product[0, 0], torch.eye(8), atol=1e-3)
    assert product[0, 0] > 8


@pytest.mark.parametrize("threads", [2, 3, 4, 6])
def test_threads_that_share_out_the_rows_give_the_gradient_and_the_random_draws_of_one_pass(system, threads):
    good, before = split(decode(system, 0)[2](), 0, 10, 1, 0.5, smart=True), torch.get_num_threads()
    objective, batch = objective_and_batch(system, [good] * 6 + [None], torch.rand(7, 10))
    for layer in objective.train().network.hidden:
        layer.dropout = 0.3
    torch.manual_seed(threads)
    expected, whole = gradient(objective, batch)
    torch.manual_seed(threads)
    torch.set_num_threads(threads)
    try:
        with row_threads(32) as parts:
            assert torch.get_num_threads() == (2 if threads == 6 else 1)
            outcomes = [parts.backward(objective, objective.collate(batch), scale) for scale in (0.25, 0.75)]
        assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.allclose(torch.cat([each.grad.flatten() for each in objective.parameters()]), whole, atol=1e-4)
    assert (outcomes[0].loss.item(), outcomes[0].dropped) == (pytest.approx(expected.loss.item(), rel=1e-5), 1)
