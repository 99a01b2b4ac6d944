import numpy as np
import pytest

from sstream.lattice.determinize import determinize
from sstream.lattice.lattice import Lattice, Scales, assemble
from sstream.lattice.paths import best_path
from sstream.lattice.word_alignment import Boundaries
from sstream.lattice.word_lattice import word_lattice
from sstream.ragged import offsets
from sstream.search.beam import Searcher
from sstream.search.settings import SearchSettings
from tests.support.enumeration import best_by, graph_paths, lattice_paths, random_lattice, tiny_system

SCALES = Scales()
WIDE = SearchSettings(beam=1000, lattice_beam=1000)


def assert_best_paths(lattice, paths, key, beam):
    """One path for each key, and for the keys within the beam it is the best one."""
    found = lattice_paths(lattice)
    assert len({key(path) for path in found}) == len(found)
    found, expected = best_by(found, key, SCALES), best_by(paths, key, SCALES)
    assert found.keys() <= expected.keys()
    lowest = min(path.cost(SCALES) for path in paths)
    for name, path in expected.items():
        if path.cost(SCALES) <= lowest + beam:
            assert found[name].cost(SCALES) == pytest.approx(path.cost(SCALES), abs=5e-3)
    real = {(path.words, path.labels) for path in paths}
    assert all((path.words, path.labels) in real for path in found.values())


@pytest.mark.parametrize("beam", [0, 1.5, np.inf])
@pytest.mark.parametrize("seed", range(30))
def test_one_best_path_for_each_word_sequence(seed, beam):
    lattice = random_lattice(np.random.default_rng(seed), states=8, words=2)
    result = determinize(lattice, lattice.word, SCALES, beam, 10_000)
    paths = lattice_paths(lattice)
    assert_best_paths(result, paths, lambda path: path.words, beam)
    assert {path[:4] for path in lattice_paths(result)} <= {path[:4] for path in paths}


@pytest.mark.parametrize("by_phones", [False, True])
@pytest.mark.parametrize("beam", [2, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_word_lattice_of_a_search(seed, beam, by_phones):
    rng = np.random.default_rng(seed)
    lexicon, _, hmm, graph = tiny_system(rng)
    loglikes = rng.normal(0, 10, (4, hmm.pdfs)).astype(np.float32)
    trellis, _, _ = Searcher(graph).search(loglikes, WIDE)
    lattice, used = word_lattice(trellis, hmm.boundaries, SCALES, beam, by_phones)
    assert used == beam

    def phones(labels):
        return tuple(int(phone) for phone in hmm.boundaries.started_phone[list(labels)] if phone)

    assert_best_paths(lattice, graph_paths(graph, loglikes), lambda p: (p.words, by_phones and phones(p.labels)), beam)
    for arc, word in enumerate(lattice.word):
        spoken = list(phones(lattice.labels[lattice.first_label[arc] : lattice.first_label[arc + 1]]))
        allowed = [hmm.phones.spell(p.phones) for p in lexicon.entries[graph.words[word]]] if word else None
        assert spoken in (allowed or [[hmm.phones.silence]])


# Label 1 starts a word, 2 starts a silence and 3 continues either.
BOUNDARIES = Boundaries(np.arange(4) == 1, np.arange(4) == 2, np.array([0, 1, 2, 0]))


def chain(arcs):
    words, strings = zip(*arcs, strict=True)
    states, costs = np.arange(len(arcs)), np.ones(len(arcs))
    first_label = offsets(np.array([len(string) for string in strings]))
    labels = np.array([label for string in strings for label in string])
    return assemble(Lattice(states, states + 1, np.array(words), costs, costs, first_label, labels), len(arcs))


@pytest.mark.parametrize(
    "arcs",
    [
        pytest.param([(7, [1, 3]), (0, [2]), (8, [1, 3, 3])], id="in place"),
        pytest.param([(7, []), (8, [1]), (0, [3, 2, 1, 3, 3])], id="early"),
        pytest.param([(0, [1, 3]), (7, [2, 1, 3, 3]), (8, [])], id="late"),
    ],
)
def test_word_labels_move_to_their_frames(arcs):
    lattice, _ = word_lattice(chain(arcs), BOUNDARIES, SCALES, 5)
    assert lattice.word.tolist() == [7, 0, 8]
    assert lattice.arc_frames.tolist() == [2, 1, 3]
    assert lattice.graph_cost.sum() == 3


def test_a_blow_up_tightens_the_beam_and_keeps_the_best_path():
    rng = np.random.default_rng(0)
    _, _, hmm, graph = tiny_system(rng)
    trellis, _, _ = Searcher(graph).search(rng.normal(0, 3, (60, hmm.pdfs)), SearchSettings(lattice_beam=6))
    whole, _ = word_lattice(trellis, hmm.boundaries, SCALES, 6, max_arcs=10**7)
    for cap in whole.arcs // 4, 1:
        capped, beam = word_lattice(trellis, hmm.boundaries, SCALES, 6, max_arcs=cap)
        assert beam < 6
        assert capped.arcs <= max(cap, 60)
        assert lowest_cost(capped) == pytest.approx(lowest_cost(whole), abs=0.02)


def lowest_cost(lattice):
    return best_path(lattice, SCALES).costs(SCALES).sum()
