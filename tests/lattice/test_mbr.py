import numpy as np
import pytest

from sstream.confidence.homophones import homophone_confidences, homophone_ids
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lattice import mbr
from sstream.lattice.lattice import Lattice, Scales, assemble
from sstream.lattice.posteriors import forward_backward
from sstream.ragged import offsets
from tests.support.enumeration import random_lattice

SCALES = Scales()


def from_paths(sentences):
    """A lattice of separate paths, given as {words: probability}. Each spreads its words over 12 frames."""
    arcs, fresh = [], 2
    for words, probability in sentences.items():
        states = [0, *range(fresh, fresh + len(words) - 1), 1]
        fresh += len(words) - 1
        arcs += [
            (states[n], states[n + 1], word, -np.log(probability) * (n == 0), 12 // len(words))
            for n, word in enumerate(words)
        ]
    source, target, word, cost, frames = map(np.array, zip(*arcs, strict=True))
    return assemble(Lattice(source, target, word, cost, 0 * cost, offsets(frames), np.ones(frames.sum())), 1)


def test_confidences_worked_out_on_paper():
    found = mbr.mbr_words(from_paths({(1, 2, 3): 0.5, (1, 4, 3): 0.3, (1, 2): 0.2}), SCALES)
    assert found.words.tolist() == [1, 2, 3]
    assert found.confidences == pytest.approx([1, 0.7, 0.8])
    assert found.ends[-1] == pytest.approx(12)


def test_decoding_finds_a_sentence_that_is_no_path():
    lattice = from_paths({(1, 2, 3): 0.4, (1, 4, 5): 0.3, (6, 4, 3): 0.3})
    assert mbr.mbr_words(lattice, SCALES).words.tolist() == [1, 2, 3]
    decoded = mbr.mbr_words(lattice, SCALES, decode=True)
    assert decoded.words.tolist() == [1, 4, 3]
    assert decoded.confidences == pytest.approx([0.7, 0.6, 0.7])


def slow_confidences(lattice, words):
    """The recursion of the module's docstring, carrying each choice's γ forward along with its risk."""
    lattice = mbr._separate_endings(lattice)
    slots = [None, 0, *(entry for word in words for entry in (word, 0))]
    costs = lattice.costs(SCALES)
    alpha, _ = forward_backward(lattice, costs)
    risk, gamma = np.zeros((lattice.states, len(slots))), np.zeros((lattice.states, len(slots), len(slots)))
    risk[0, 1:] = np.cumsum([slot != 0 for slot in slots[1:]])
    for source, target, word, cost in zip(lattice.source, lattice.target, lattice.word, costs, strict=True):
        insertion = (1 + 1e-5) * bool(word)
        across = [(risk[source, 0] + insertion, gamma[source, 0])]
        for q in range(1, len(slots)):
            match = np.eye(len(slots))[q] * (word == slots[q])
            choices = [
                (risk[source, q - 1] + (word != slots[q]), gamma[source, q - 1] + match),
                (risk[source, q] + insertion, gamma[source, q]),
                (across[-1][0] + (slots[q] != 0), across[-1][1]),
            ]
            least = min(value for value, _ in choices)
            across.append(next(choice for choice in choices if choice[0] <= least + 1e-9))
        share = np.exp(alpha[source] - cost - alpha[target])
        risk[target] += share * np.array([value for value, _ in across])
        gamma[target] += share * np.array([mass for _, mass in across])
    return gamma[-1, -1, 2::2]


@pytest.mark.parametrize("seed", range(25))
def test_against_the_slow_recursion(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    found = mbr.mbr_words(lattice, SCALES)
    assert found.confidences == pytest.approx(slow_confidences(lattice, found.words), abs=1e-6)


def test_the_band_changes_nothing_on_a_long_lattice(monkeypatch):
    rng = np.random.default_rng(0)
    source = np.repeat(np.arange(80), 3)
    target = np.minimum(source + np.tile([1, 1, 2], 80), 80)
    frames, costs = target - source, rng.uniform(0, 3, len(source))
    words = rng.integers(0, 200, len(source))
    lattice = assemble(Lattice(source, target, words, costs, costs, offsets(frames), np.ones(frames.sum())), 80)
    banded = mbr.mbr_words(lattice, SCALES)
    assert len(banded.words) > 3 * mbr._BAND_WORDS
    monkeypatch.setattr(mbr, "_BAND_WORDS", 1000)
    assert banded.confidences == pytest.approx(mbr.mbr_words(lattice, SCALES).confidences, abs=1e-4)


def test_homophones_share_their_posterior_in_word_confidence_but_not_in_sound_confidence():
    sounds = {"o": "OW", "l": "EH L", "oh": "OW"}
    lexicon = Lexicon({word: (Pronunciation(tuple(phones.split())),) for word, phones in sounds.items()})
    classes = homophone_ids(["<eps>", *sounds, "<unk>"], lexicon)
    assert classes.tolist() == [0, 1, 2, 1, 4]
    lattice = from_paths({(3,): 0.5, (1,): 0.4, (2,): 0.1})
    assert mbr.mbr_words(lattice, SCALES).confidences == pytest.approx([0.5])
    assert homophone_confidences(lattice, SCALES, classes, np.array([0])) == pytest.approx([0.9])
