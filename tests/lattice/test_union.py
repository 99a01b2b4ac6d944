from collections import Counter

import numpy as np
import pytest

from sstream.lattice.lattice import Scales, skeleton
from sstream.lattice.mbr import mbr_words
from sstream.lattice.union import System, weighted_union
from tests.support.enumeration import lattice_paths, random_lattice


def posteriors(lattice, scales, rename=int):
    found = Counter()
    for path in lattice_paths(lattice):
        found[tuple(map(rename, path.words))] += np.exp(-path.cost(scales))
    return {words: mass / found.total() for words, mass in found.items()}


@pytest.mark.parametrize("seed", range(10))
def test_a_union_mixes_the_posteriors_of_word_sequences(seed):
    rng, expected = np.random.default_rng(seed), Counter()
    systems = [
        System(random_lattice(rng), Scales(0.1), 0.7, np.arange(4)),
        System(random_lattice(rng), Scales(0.3, 1, 0.5), 0.3, np.array([0, 2, 5, 1]), step=3),
    ]
    for lattice, scales, weight, ids, _ in systems:
        expected.update({words: weight * p for words, p in posteriors(lattice, scales, ids.__getitem__).items()})
    assert posteriors(weighted_union(systems), Scales()) == pytest.approx(expected, abs=1e-5)


def test_two_systems_agree_on_a_word_that_neither_ranks_first():
    def system(words):
        lattice = skeleton(np.zeros(2, np.int32), np.ones(2, np.int32), np.array(words), -np.log([0.6, 0.4]))
        return System(lattice._replace(first_label=np.array([0, 5, 10])), Scales(), 0.5, np.arange(4))

    found = mbr_words(weighted_union([system([1, 3]), system([2, 3])]), Scales(), decode=True)
    assert (found.words.tolist(), found.confidences.tolist()) == ([3], pytest.approx([0.4]))
