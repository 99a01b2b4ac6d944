import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from shard_tools.errors import InputError
from sstream.confidence.frames import frame_confidences
from sstream.lattice.codec import decode_lattice, encode_lattice
from sstream.lattice.lattice import Scales, assemble
from sstream.lattice.paths import best_path, prune
from sstream.lattice.posteriors import arc_posteriors, forward_backward, frame_posteriors
from tests.support.enumeration import lattice_paths, random_lattice

SCALES = Scales(0.12, 0.9, 0.3)
PDF_OF_LABEL = np.array([0, 0, 1, 1, 2, 3], np.int32)


@pytest.fixture(params=range(25))
def lattice(request):
    return random_lattice(np.random.default_rng(request.param))


def test_forward_backward_sums_all_paths(lattice):
    paths = lattice_paths(lattice)
    logprobs = np.array([-path.cost(SCALES) for path in paths])
    alpha, beta = forward_backward(lattice, lattice.costs(SCALES))
    assert alpha[-1] == pytest.approx(logsumexp(logprobs))
    assert beta[0] == pytest.approx(logsumexp(logprobs))
    expected = np.zeros(lattice.arcs)
    for path, probability in zip(paths, softmax(logprobs), strict=True):
        expected[list(path.arcs)] += probability
    assert arc_posteriors(lattice, SCALES) == pytest.approx(expected)


def test_frame_posteriors_and_confidences(lattice):
    paths = lattice_paths(lattice)
    frames = np.arange(len(paths[0].labels))
    expected = np.zeros((len(frames), 4))
    for path, probability in zip(paths, softmax([-path.cost(SCALES) for path in paths]), strict=True):
        expected[frames, PDF_OF_LABEL[list(path.labels)]] += probability
    assert frame_posteriors(lattice, SCALES, PDF_OF_LABEL).toarray() == pytest.approx(expected)
    labels = best_path(lattice, SCALES).labels
    confidences = frame_confidences(lattice, SCALES, PDF_OF_LABEL, labels)
    assert confidences == pytest.approx(expected[frames, PDF_OF_LABEL[labels]], abs=1e-6)


def test_best_path_is_the_cheapest(lattice):
    [found] = lattice_paths(best_path(lattice, SCALES))
    assert found[:4] == min(lattice_paths(lattice), key=lambda path: path.cost(SCALES))[:4]


def test_pruning_keeps_just_the_arcs_of_paths_in_the_beam(lattice):
    paths = lattice_paths(lattice)
    near = [path for path in paths if path.cost(SCALES) <= min(p.cost(SCALES) for p in paths) + 1.5]
    pruned = prune(lattice, SCALES, 1.5)
    assert {path[:4] for path in near} <= {path[:4] for path in lattice_paths(pruned)}
    assert pruned.arcs == len({arc for path in near for arc in path.arcs})


def test_stored_lattices_come_back_exactly(lattice):
    for ours, stored in zip(lattice, decode_lattice(encode_lattice(lattice)), strict=True):
        assert stored.dtype == ours.dtype
        assert np.array_equal(stored, ours)


def test_a_cycle_is_refused():
    lattice = random_lattice(np.random.default_rng(0))
    with pytest.raises(InputError, match="cycle"):
        assemble(lattice._replace(target=np.where(lattice.source == 3, 0, lattice.target)), lattice.states - 1)
