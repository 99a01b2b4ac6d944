"""`sstream graph`, and what it is made of."""

import math
import random

import numpy as np
import pytest

import sstream
from sstream.lang.letter_to_sound import LetterToSound
from sstream.lang.lexicon import Lexicon, Pronunciation, read_lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.favoured_phrases import favour_phrases
from sstream.lang.ngrams.model import advance, build_model
from sstream.lang.sentences import number_words
from sstream.lang.word_list import read_word_list
from sstream.models.folder import read_model
from sstream.models.hybrid import HybridModel
from sstream.steps.vocabulary.text_words import TextWords
from tests.support import tones


def test_letter_to_sound_learns_context_silent_letters_and_pairs_of_phones():
    def say(word):
        word = word.removesuffix("e").replace("ce", "se").replace("c", "k").replace("x", "ks").replace("ph", "f")
        return tuple(word.upper())

    rng = random.Random(0)
    words = sorted({"".join(rng.choices(["ca", "ce", "xa", "pha", "pe", "ha", "te"], k=4)) for _ in range(700)})
    model = LetterToSound.train(Lexicon({word: (Pronunciation(say(word)),) for n, word in enumerate(words) if n % 10}))
    best = [max(model.pronounce(word), key=lambda each: each.probability).phones for word in words[::10]]
    assert np.mean([phones == say(word) for phones, word in zip(best, words[::10], strict=True)]) > 0.95
    assert model.pronounce("Xa-cá") == model.pronounce("xaca") != () and model.pronounce("ca9") == ()


def test_letter_to_sound_on_english(shared):
    entries = list(read_lexicon(shared / "data/libri/lang/lexicon.txt").entries.items())
    model = LetterToSound.train(Lexicon(dict(entry for n, entry in enumerate(entries) if n % 50)))
    right = [{p.phones for p in model.pronounce(word)} & {p.phones for p in known} for word, known in entries[::50]]
    assert np.mean(list(map(bool, right))) > 0.7


@pytest.mark.parametrize("seed", range(8))
def test_favoured_phrases_reach_their_probability_and_other_sentences_keep_theirs(seed):
    rng = random.Random(seed)
    words, ids = number_words([rng.choices("abcdefg", k=6) for _ in range(60)])
    lm = build_model(words, kneser_ney.estimate(ids, len(words), rng.randint(1, 4), rng.randint(1, 2)))
    phrases = {("new",): 0.01, ("f", "york", "g"): 0.02, ("g", "g", "f"): 0.3}
    favoured = favour_phrases(lm, phrases)
    for phrase, probability in phrases.items():
        state, total = 0, 0.0
        for word in favoured.ids(phrase):
            state, cost = advance(favoured.automaton, state, word)
            total += cost
        assert math.exp(-total) > 0.999 * probability
    for sentence in (rng.choices("abcde", k=7) for _ in range(30)):
        assert favoured.sentence_cost(favoured.ids(sentence)) == pytest.approx(lm.sentence_cost(lm.ids(sentence)), 1e-5)


@pytest.mark.parametrize(
    ("line", "written", "phones", "boost"),
    [
        ("Nguyen", "Nguyen", "", 1),
        ("Nguyen W IH1 N", "Nguyen", "W IH N", 1),
        ("Nguyen W IH N boost=5", "Nguyen", "W IH N", 5),
        ("Nguyen 2.5", "Nguyen", "", 2.5),
        ("Nguyen:3", "Nguyen", "", 3),
        ("New Win\tW IH N\t4", "New Win", "W IH N", 4),
        ("Nguyen;0,5;W IH N", "Nguyen", "W IH N", 0.5),
        ('"Win, Jr.",,7', "Win, Jr.", "", 7),
        ("Apollo 13", "Apollo 13", "", 1),
        ("vitamin N", "vitamin N", "", 1),
    ],
)
def test_a_term_can_be_written_in_many_ways(tmp_path, line, written, phones, boost):
    (tmp_path / "list").write_text(f"term,pronunciation,boost\r\n# names\r\n{line}\r\n", "utf-16")
    [term] = read_word_list(tmp_path / "list", ["W", "IH", "N"], None)
    assert term[1:] == (written.split(), tuple(phones.split()), boost)


@pytest.mark.parametrize(("text", "message"), [("a\nb\tW Q", "2.*no phone 'Q'"), ("b\t0", "above 0"), ("", "no words")])
def test_a_faulty_list_names_its_line(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(sstream.InputError, match=message):
        read_word_list(tmp_path / "list", ["W"], None)


def test_added_words_come_out_and_the_others_stay(tone_model, tmp_path):
    spoken = tones.LEXICON | {"dab": "D A B", "zoe": "E C E"}
    rng, sentences = np.random.default_rng(0), [["cad", "dab", "fee"], ["zoe", "bed"], ["ab", "deaf", "face"]]
    utterances = {f"u{n}": ("s", " ".join(words), tones.say(words, rng, spoken)) for n, words in enumerate(sentences)}
    files = sorted(tones.write_directory(tmp_path / "speech", utterances).glob("*.wav"))
    (tmp_path / "names").write_text("Dab\t100\nZoe E C E boost=100\nxylophone\n")
    sstream.make_graph(tone_model, tmp_path / "names-model", add_words=tmp_path / "names")
    heard = sstream.transcribe(tmp_path / "names-model", files, one_speaker=True)
    assert heard == [" ".join(words) for words in sentences] != sstream.transcribe(tone_model, files, one_speaker=True)
    assert read_model(tmp_path / "names-model").part_hash(HybridModel.weights) == read_model(tone_model).part_hash(
        HybridModel.weights
    )
    (tmp_path / "text").write_text("Cad, dab, fee!\n")
    sstream.make_graph(tone_model, tmp_path / "text-model", lm_text=tmp_path / "text")
    assert sstream.transcribe(tmp_path / "text-model", files, one_speaker=True)[0] == "cad dab fee"
    with pytest.raises(sstream.InputError, match="nothing would change"):
        sstream.make_graph(tone_model, tmp_path / "same")


def test_selftrain_adds_the_words_of_a_text_to_the_lexicon_and_both_ngrams(tone_data, tmp_path, capsys):
    for name in "lexicon.txt", "lm.arpa":
        lines = (tone_data / name).read_text().replace("ngram 1=9", "ngram 1=8").splitlines(keepends=True)
        (tmp_path / name).write_text("".join(line for line in lines if "cad" not in line))
    (tmp_path / "text").write_text("CAD, fee: cad! Ab 9x.\n", encoding="utf-16")
    files = {"lexicon": tmp_path / "lexicon.txt", "lm": tmp_path / "lm.arpa", "rescore_lm": tmp_path / "lm.arpa"}
    closed = tones.selftrain(tone_data, tmp_path / "out", {"rounds": 0}, **files)
    assert "give text that has more words with --words-from" in capsys.readouterr().err
    wider = tones.selftrain(tone_data, tmp_path / "out", {"rounds": 0}, **files, words_from=tmp_path / "text")
    assert "The text adds 1 words to the lexicon" in capsys.readouterr().err
    model = read_model(tmp_path / "out/models/seed")
    assert model.lexicon.entries["cad"][0].phones == ("C", "A", "D")
    assert "cad" in model.lm.words and "cad" in model.rescoring_lm.words
    assert wider["wer"]["seed"]["test"] < closed["wer"]["seed"]["test"] - 5
    assert sstream.sweep(tmp_path / "out", cluster=sstream.Cluster(0))[0]["wer"] == wider["wer"]
    with pytest.raises(sstream.InputError, match="give the text as --lm-text"):
        tones.selftrain(tone_data, tmp_path / "out", lexicon=None, lm=None, words_from=tmp_path / "text")


def test_the_words_of_a_text_keep_the_order_of_their_counts_and_leave_known_words_alone():
    rng = random.Random(0)
    words, ids = number_words([rng.choices("ABCDEFG", k=6) for _ in range(60)])
    lm = build_model(words, kneser_ney.estimate(ids, len(words), 3))
    filler = [f"w{number}" for number in range(300)]
    text = [rng.choices(filler, k=20) for _ in range(3000)] + [["a", "rare"]] + [[w, "usual"] for w in filler[:5]]
    wider = TextWords.of(text, None, lm).added_to(lm)
    costs = dict(zip(wider.words, wider.unigram_costs(), strict=True))
    assert costs["RARE"] > costs["USUAL"] > costs["W1"] == pytest.approx(-math.log(2e-4))
    assert wider.sentence_cost(wider.ids(list("ABBA"))) == pytest.approx(lm.sentence_cost(lm.ids(list("ABBA"))))
