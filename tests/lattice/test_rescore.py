import numpy as np
import pytest
import torch

from sstream.hmm.phones import SILENCE_COST
from sstream.hmm.self_loops import transition_costs
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, START_ID, Ngrams, build_model
from sstream.lattice.lattice import Scales
from sstream.lattice.neural_rescore import Interpolation, interpolate
from sstream.lattice.oracle import oracle_errors
from sstream.lattice.rescore import WordScorer, expand, replace_lm
from sstream.lattice.word_lattice import word_lattice
from sstream.models.neural_lm import NeuralLm
from sstream.search.beam import Searcher
from sstream.search.settings import SearchSettings
from sstream.steps.score import count_errors
from tests.support.enumeration import lattice_paths, random_lattice, random_ngrams, tiny_system

WORDS = ("<eps>", "a", "b", "c")
SCALES = Scales()


def by_path(lattice):
    """Random lattices have no two paths with the same acoustic cost."""
    return {(path.words, path.labels, round(path.acoustic_cost, 3)): path for path in lattice_paths(lattice)}


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("seed", range(8))
def test_arc_costs_add_up_to_the_cost_of_each_sentence(seed, order):
    rng = np.random.default_rng(seed)
    lattice, lm = random_lattice(rng), build_model(*random_ngrams(rng, ["A", "b"], order))
    expanded, costs = expand(lattice, WordScorer.for_words(lm, WORDS), 10_000)
    assert by_path(expanded).keys() == by_path(lattice).keys()
    for path in lattice_paths(expanded):
        expected = lm.sentence_cost(lm.ids([WORDS[word] for word in path.words]))
        assert costs[list(path.arcs)].sum() == pytest.approx(expected, abs=1e-4)
    assert expand(lattice, WordScorer.for_words(lm, WORDS), 3) is None


@pytest.mark.parametrize("seed", range(6))
def test_nothing_of_the_graphs_model_is_left_even_where_backing_off_is_cheaper(seed):
    rng = np.random.default_rng(seed)
    _, old, hmm, graph = tiny_system(rng, order=3)
    new = build_model(*random_ngrams(rng, list(graph.words[1:]), 4))
    trellis = Searcher(graph).search(rng.normal(0, 5, (4, hmm.pdfs)), SearchSettings(beam=100, lattice_beam=100))
    lattice, _ = word_lattice(trellis.lattice, hmm.boundaries, SCALES, 100)
    scorers = WordScorer.for_words(old, graph.words, as_in_graph=True), WordScorer.for_words(new, graph.words)
    for path in lattice_paths(replace_lm(lattice, *scorers, 10**6)):
        rest = SILENCE_COST * (len(path.words) + 1) + transition_costs(hmm.transitions)[list(path.labels)].sum()
        sentence = new.ids([graph.words[word] for word in path.words])
        assert path.graph_cost == pytest.approx(rest + new.sentence_cost(sentence), abs=0.02)


def test_a_model_without_unk_charges_its_rarest_word():
    unigrams = Ngrams(np.array([[START_ID], [END_ID], [3]]), np.array([-228.0, -1.0, -4.0]), np.zeros(3))
    scorer = WordScorer.for_words(build_model([*SPECIAL_WORDS, "a"], [unigrams]), WORDS)
    expanded, costs = expand(random_lattice(np.random.default_rng(0)), scorer, 10_000)
    assert all(costs[list(path.arcs)].sum() == 4 * len(path.words) + 1 for path in lattice_paths(expanded))


@pytest.mark.parametrize("seed", range(10))
def test_neural_rescoring_is_exact_without_pruning_and_sound_with_it(seed):
    torch.manual_seed(seed)
    rng, lm = np.random.default_rng(seed), NeuralLm([*SPECIAL_WORDS, "b", "a"], 16).eval()
    lattice, ids = random_lattice(rng), lm.ids(WORDS)
    old_costs, before = rng.uniform(0, 1, lattice.arcs), by_path(lattice)
    exact = by_path(interpolate(lattice, old_costs, Interpolation(lm, ids, 0.4, merge_words=10), SCALES, 1000))
    assert exact.keys() == before.keys()
    for key, path in before.items():
        neural = -lm(torch.tensor([[START_ID, *ids[list(path.words)], END_ID]])).sum().item()
        change = 0.4 * (neural - old_costs[list(path.arcs)].sum())
        assert exact[key].graph_cost == pytest.approx(path.graph_cost + change, abs=1e-3)
    for beam in 0, 1:
        assert (
            by_path(interpolate(lattice, old_costs, Interpolation(lm, ids, 0.4, 1), SCALES, beam)).keys()
            <= before.keys()
        )


@pytest.mark.parametrize("seed", range(15))
def test_oracle_errors_are_those_of_the_closest_path(seed):
    rng = np.random.default_rng(seed)
    lattice, reference = random_lattice(rng), rng.integers(1, 5, rng.integers(6))
    errors = [
        sum(count_errors(reference.astype(str).tolist(), list(map(str, p.words)))) for p in lattice_paths(lattice)
    ]
    assert oracle_errors(lattice, reference) == min(errors)
