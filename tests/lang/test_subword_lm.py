"""The language model of an open vocabulary."""

import itertools
import math
import random

import pytest

from sstream.lang.alphabet import Alphabet
from sstream.lang.ngrams.arpa import format_arpa, read_arpa
from sstream.lang.ngrams.model import END_ID, advance
from sstream.lang.ngrams.subword_lm import in_pieces, open_ngrams, train_subword_lm, with_words_of
from sstream.lang.sentences import number_words
from sstream.lang.subwords import join_pieces


def random_text(seed):
    rng = random.Random(seed)
    words = ["".join(rng.choices("abc", k=rng.randint(1, 4))) for _ in range(40)]
    return [rng.choices(words, [1 / n for n in range(1, 41)], k=rng.randint(1, 6)) for _ in range(60)]


def trained(sentences, merges=0, order=3):
    text = number_words(sentences)
    return train_subword_lm(text, Alphabet.learn(text.counts()), [], merges, order)


def cost_of(words, lexicon, lm):
    return lm.sentence_cost(lm.ids(lexicon.pieces(words)))


@pytest.mark.parametrize(("seed", "merges", "order"), [(0, 0, 2), (1, 0, 4), (2, 6, 3), (3, 20, 5)])
def test_all_that_can_follow_a_word_has_a_probability_of_about_one(seed, merges, order):
    """A little is lost to </s> in the middle of a word, where the lexicon transducer does not allow it."""
    sentences = random_text(seed)
    _, lm, _, _ = trained(sentences, merges, order)
    firsts = [number for number, piece in enumerate(lm.words) if piece[0] == "▁"]
    others = [number for number, piece in enumerate(lm.words) if piece[0] not in "▁<"]
    after_word = advance(lm.automaton, lm.start, lm.words.index(f"▁{sentences[0][0]}▁"))[0]
    for start in 0, lm.start, after_word:
        total, unfinished = math.exp(-advance(lm.automaton, start, END_ID)[1]), {start: 1.0}
        for pieces in [firsts, *[others] * 30]:
            reached = {}
            for (state, mass), piece in itertools.product(unfinished.items(), pieces):
                following, cost = advance(lm.automaton, state, piece)
                if lm.words[piece][-1] == "▁":
                    total += mass * math.exp(-cost)
                else:
                    reached[following] = reached.get(following, 0) + mass * math.exp(-cost)
            unfinished = reached
        assert 0.9 < total < 1.02


def test_a_known_word_is_one_piece_and_far_likelier_than_its_near_misses():
    sentences = [*random_text(0), *[["CABBAC"]] * 10]
    lexicon, lm, _, _ = trained(sentences)
    assert lexicon.pieces(["Cabbac", "cabba", "x"]) == ["▁cabbac▁", "▁c", "a", "b", "b", "a▁", "<unk>"]
    assert cost_of(["cabbac"], lexicon, lm) + 5 < cost_of(["cabba"], lexicon, lm) < 30


def test_new_text_brings_its_words_and_leaves_the_old_ones_as_likely_as_their_spelling():
    old = trained([*random_text(0), ["cabbac"]])
    lexicon, lm = with_words_of(number_words([*random_text(1), ["bbaacc"]]), old.lexicon, 3)
    assert lexicon.pieces(["bbaacc", "cabbac"]) == ["▁bbaacc▁", "▁cabbac▁"]
    spelled = lm.sentence_cost(lm.ids(lexicon.spelled("cabbac")))
    assert cost_of(["cabbac"], lexicon, lm) == pytest.approx(spelled, abs=1e-3)


def test_the_model_survives_an_arpa_file(tmp_path):
    sentences = random_text(4)
    lexicon, lm, _, _ = trained(sentences, order=5)
    (tmp_path / "lm").write_text("".join(format_arpa(lm.words, open_ngrams(number_words(sentences), lexicon, 3, 1))))
    read = read_arpa(tmp_path / "lm")
    for words in random_text(5):
        assert cost_of(words, lexicon, read) == pytest.approx(cost_of(words, lexicon, lm), abs=0.01)


def test_text_for_a_neural_model_spells_the_words_that_occur_once():
    sentences = [["ab", "cab", "ab"]]
    text = in_pieces(number_words(sentences), trained(sentences * 20).lexicon)
    pieces = [text.words[number] for number in text.ids[1:-1]]
    assert pieces == ["▁ab▁", "▁c", "a", "b▁", "▁ab▁"] and join_pieces(pieces) == sentences[0]
