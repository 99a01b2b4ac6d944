import numpy as np
import pytest

from shard_tools.errors import InputError
from sstream.fst.fst import make_fst
from sstream.hmm.transitions import THREE_STATES
from sstream.lattice.paths import best_path
from sstream.search.beam import Searcher
from sstream.search.graph import compile_graph
from sstream.search.settings import SearchSettings
from tests.support.enumeration import best_by, graph_paths, lattice_paths, tiny_system

PDF_OF_LABEL = np.array([0, 0, 1, 2])


def random_graph(rng, states=6):
    """Epsilon arcs follow a hidden order, so that they form chains but no cycle. Some costs are negative."""
    order = rng.permutation(states)
    arcs = [(s, rng.integers(states), rng.integers(1, 4), rng.integers(3), rng.random()) for s in [*range(states)] * 2]
    for _ in range(5):
        low, high = sorted(rng.choice(states, 2, replace=False))
        arcs.append((order[low], order[high], 0, rng.integers(3), rng.uniform(-0.5, 1)))
    return compile_graph(make_fst(arcs, dict.fromkeys(range(0, states, 2), 0.5) | {states - 1: 0.0}), PDF_OF_LABEL)


@pytest.mark.parametrize("capacity", [8, 4096])
@pytest.mark.parametrize("seed", range(20))
def test_the_trellis_holds_every_path_in_the_beam(seed, capacity):
    rng = np.random.default_rng(seed)
    graph, loglikes = random_graph(rng), rng.normal(0, 10, (4, 3)).astype(np.float32)
    settings = SearchSettings(beam=100, lattice_beam=1.5)
    trellis, _, complete = Searcher(graph, capacity).search(loglikes, settings)
    expected = best_by(graph_paths(graph, loglikes), lambda path: path[:2], settings.scales)
    found = best_by(lattice_paths(trellis), lambda path: path[:2], settings.scales)
    assert complete
    assert found.keys() <= expected.keys()
    lowest = min(path.cost(settings.scales) for path in expected.values())
    for key, path in expected.items():
        if path.cost(settings.scales) < lowest + 1.5:
            assert found[key][2:4] == pytest.approx(path[2:4], abs=1e-4)


def test_memory_stays_bounded_on_a_long_utterance():
    rng = np.random.default_rng(0)
    _, _, hmm, graph = tiny_system(rng, topology=THREE_STATES)
    loglikes, settings = rng.normal(0, 20, (20_000, hmm.pdfs)), SearchSettings(lattice_beam=1)
    small, large = Searcher(graph, 4096), Searcher(graph, 1 << 23)
    ours, roomy = (searcher.search(loglikes, settings)[0] for searcher in (small, large))
    assert ours.arcs == roomy.arcs
    assert np.array_equal(best_path(ours, settings.scales).labels, best_path(roomy, settings.scales).labels)
    assert small._memory.capacity <= 8 * ours.arcs


def test_max_active_narrows_the_search():
    rng = np.random.default_rng(0)
    _, _, hmm, graph = tiny_system(rng, topology=THREE_STATES)
    loglikes = rng.normal(0, 5, (50, hmm.pdfs))
    narrow, wide = (Searcher(graph).search(loglikes, SearchSettings(max_active=n))[0] for n in (3, 7000))
    assert narrow.arcs < wide.arcs / 2


def test_no_final_state_and_no_path():
    graph = compile_graph(make_fst([(0, 1, 1, 0, 0), (1, 2, 2, 5, 0)], {2: 0.0}), PDF_OF_LABEL)
    searcher = Searcher(graph)
    trellis, _, complete = searcher.search(np.zeros((1, 3)), SearchSettings())
    assert trellis.labels.tolist() == [1]
    assert not complete
    assert searcher.search(np.zeros((5, 3)), SearchSettings()) is None
    assert searcher.search(np.zeros((2, 3)), SearchSettings()).complete


@pytest.mark.parametrize(
    ("loglikes", "message"), [(np.zeros((4, 2)), "3 tied states"), (np.full((4, 3), np.nan), "finite")]
)
def test_unusable_scores_are_refused(loglikes, message):
    with pytest.raises(InputError, match=message):
        Searcher(random_graph(np.random.default_rng(0))).search(loglikes, SearchSettings())
