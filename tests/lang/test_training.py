import math
from collections import Counter

import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from sstream.lang.alphabet import Alphabet
from sstream.lang.graphemes import graphemic_lexicon
from sstream.lang.lexicon import read_lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lang.ngrams.model import END_ID, START_ID, advance, build_model
from sstream.lang.sentences import number_words
from sstream.models.parts import load_neural_lm, read_neural_lm_file


def random_text(seed, sentences=150):
    rng = np.random.default_rng(seed)
    return number_words([f"w{n}" for n in rng.zipf(1.5, rng.integers(1, 7)) % 60] for _ in range(sentences))


def slow_kneser_ney(ids, vocabulary, order):
    sentences = [tuple(s.tolist()) for s in np.split(ids, np.flatnonzero(ids == END_ID)[:-1] + 1)]
    plain = Counter(s[at : at + n] for s in sentences for n in range(1, order + 1) for at in range(len(s) - n + 1))
    before = Counter(gram[1:] for gram in plain if len(gram) > 1)
    counts = {g: c if len(g) == order or g[0] == START_ID else before[g] for g, c in plain.items() if g != (START_ID,)}

    def discount(gram):
        n = Counter(count for other, count in counts.items() if len(other) == len(gram))
        values = [k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k] for k in (1, 2, 3)]
        assert min(values) > 0
        return [0, *values][min(counts.get(gram, 0), 3)]

    def probability(history, word):
        lower = probability(history[1:], word) if history else 1 / (vocabulary - 1)
        grams = [gram for gram in counts if gram[:-1] == history]
        mass = counts.get((*history, word), 0) - discount((*history, word)) + sum(map(discount, grams)) * lower
        return mass / sum(counts[gram] for gram in grams) if grams else lower

    return probability


def test_kneser_ney_follows_its_formula():
    words, ids = random_text(2)
    lm, probability = build_model(words, kneser_ney.estimate(ids, len(words), 3)), slow_kneser_ney(ids, len(words), 3)
    for sentence in ids[1 : np.argmax(ids == END_ID)].tolist(), [3, 2, 9, 3, 3]:
        padded = (START_ID, *sentence, END_ID)
        expected = -sum(math.log(probability(padded[max(n - 2, 0) : n], padded[n])) for n in range(1, len(padded)))
        assert lm.sentence_cost(sentence) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("order", "min_count", "sentences"), [(1, 1, 150), (3, 1, 150), (4, 2, 150), (9, 1, 2), (3, 99, 5)]
)
def test_every_history_sums_to_one(order, min_count, sentences):
    words, ids = random_text(0, sentences)
    lm = build_model(words, kneser_ney.estimate(ids, len(words), order, min_count))
    for state in range(len(lm.automaton.backoff_state)):
        total = sum(math.exp(-advance(lm.automaton, state, word)[1]) for word in range(1, len(words)))
        assert total == pytest.approx(1, abs=1e-4)


def test_the_vocabulary_comes_from_the_text_or_a_lexicon(tmp_path):
    (tmp_path / "text").write_text("<s> The cat </s>\nthe dog\nthe cat <UNK>\n")
    (tmp_path / "lexicon").write_text("CAT K AE T\nEMU IY M UW\nTHE DH AH\n")
    for options, expected in [
        ({}, ("cat", "dog", "the")),
        ({"max_words": 2}, ("cat", "the")),
        ({"lexicon": tmp_path / "lexicon"}, ("CAT", "EMU", "THE")),
    ]:
        sstream.train_lm(tmp_path / "text", tmp_path / "lm.arpa.gz", overwrite=True, **options)
        lm = read_arpa(tmp_path / "lm.arpa.gz")
        assert lm.words[3:] == expected
        assert lm.sentence_cost(lm.ids(["the", "cat"])) < lm.sentence_cost(lm.ids(["cat", "the"]))
    (tmp_path / "text").write_text("\n")
    with pytest.raises(InputError, match="no words"):
        sstream.train_lm(tmp_path / "text", tmp_path / "lm.arpa.gz")
    assert read_arpa(tmp_path / "lm.arpa.gz").words[3:] == expected


def test_letters_serve_as_phones(tmp_path):
    words = ["Don't", "DON'T", "Việt", "한", "...", "[noise]", "<unk>", "4x"]
    lexicon = graphemic_lexicon(words, Alphabet.learn(dict.fromkeys(words, 20)))
    spelled = {word: " ".join(variants[0].phones) for word, variants in lexicon.entries.items()}
    assert spelled == {"4x": "4 x", "Don't": "d o n t", "Việt": "v i ệ t", "한": "\u1112 \u1161 \u11ab"}
    (tmp_path / "text").write_text(" ".join([*lexicon.entries] * 20))
    sstream.make_lexicon(tmp_path / "text", tmp_path / "lexicon")
    assert read_lexicon(tmp_path / "lexicon") == lexicon


def test_the_neural_model_learns_what_no_trigram_can(tmp_path):
    (tmp_path / "text").write_text("a x x x a\nb x x x b\n" * 2000)
    sstream.train_neural_lm(tmp_path / "text", tmp_path / "lm", width=32, epochs=12)
    lm = load_neural_lm(read_neural_lm_file(tmp_path / "lm"))
    state = lm.initial_state()[None]
    for word in lm.ids(["B", "x", "x", "x"]):
        state = lm.advance(state, np.array([word]))
    right, wrong = lm.costs(np.repeat(state, 2, axis=0), lm.ids(["b", "a"]))
    assert right < 0.5 < 1 < wrong
    (tmp_path / "cut").write_bytes((tmp_path / "lm").read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        read_neural_lm_file(tmp_path / "cut")
