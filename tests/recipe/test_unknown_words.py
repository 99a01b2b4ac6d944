"""Words outside the lexicon: added from texts, spelled from their phones, and learned from decoded speech."""

import json
import math

import numpy as np
import pytest

import sstream
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngrams.interpolation import best_mixture, interpolate_ngrams
from sstream.lang.ngrams.model import END_ID, START_ID, UNKNOWN_ID, advance
from sstream.lang.ngrams.trigram import train_trigram
from sstream.lang.unknown_words import UnknownWords
from sstream.models.folder import read_model
from sstream.report.next_step import best_next_step
from tests.support import tones

# In this language the phone A is written `o`, so no word can be spelled by just naming its phones.
SPELLED = {
    word.replace("a", "o"): " ".join(word.upper()) for word in ["ab", "cad", "fe", "bed", "def", "fac", "dab", "ca"]
}
NEW = {"fodec": "F A D E C"}


def write_speech(folder, name, count, lexicon, rng, transcribed=True):
    sentences = [rng.choice(list(lexicon), rng.integers(2, 5)).tolist() for _ in range(count)]
    rows = {
        f"{name}{n}": (f"{name}{n // 6}", " ".join(words) if transcribed else None, tones.say(words, rng, lexicon))
        for n, words in enumerate(sentences)
    }
    tones.write_directory(folder / name, rows)


@pytest.fixture(scope="module")
def language(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("language"), np.random.default_rng(0)
    write_speech(folder, "transcribed", 40, SPELLED, rng)
    for name, count in ("untranscribed", 40), ("dev", 16), ("test", 12):
        write_speech(folder, name, count, SPELLED | NEW, rng, name != "untranscribed")
    rare = ["".join(rng.permutation(list("ABCDEF"))[:length]) for length in (3, 4, 6) * 15]
    lexicon = SPELLED | {word.lower().replace("a", "o"): " ".join(word) for word in rare if "ADEC" not in word}
    (folder / "lexicon.txt").write_text("".join(f"{word} {phones}\n" for word, phones in lexicon.items()))
    return folder


def test_a_word_of_no_lexicon_comes_out_and_is_learned(language, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sstream.steps.vocabulary.new_words._ENTRIES_TO_LEARN_FROM", 5)
    settings = {"rounds": 0, "vocabulary.unknown_words": "never", "retune": False, "search.acoustic_scale": 0.3}
    closed = tones.selftrain(language, tmp_path, settings, lm=None)
    assert "outside the vocabulary, so give text" not in best_next_step(closed)
    opened = tones.selftrain(language, tmp_path, settings | {"vocabulary.unknown_words": "auto", "rounds": 1}, lm=None)
    assert "so it is kept" in capsys.readouterr().err
    assert opened["wer"]["seed"]["dev"] < 0.6 * closed["wer"]["seed"]["dev"]
    assert json.loads((tmp_path / "models/seed/model.json").read_text())["version"] == 3
    said = [tones.say(words, np.random.default_rng(1), SPELLED | NEW) for words in (["fodec", "bed"], ["fodec"])]
    heard = sstream.load(tmp_path / "models/final").transcribe(said, tones.RATE)
    assert "fodec" in [word.word for each in heard for word in each.words]
    layer = sstream.Layer(opened["corpora"]["untranscribed"]["location"], opened["layers"]["untranscribed"])
    assert any(
        "odec" in word for row in layer.rows("words") for word in row["words"] or ()
    )  # in no word of the lexicon


def test_words_of_the_text_and_the_language_model_join_a_lexicon_without_an_option(language, tmp_path, monkeypatch):
    (tmp_path / "text.txt").write_text("bed fodec cod\n" * 5)
    files = {"lm": None, "lm_text": tmp_path / "text.txt"}
    tones.selftrain(language, tmp_path / "out", {"rounds": 0}, **files)
    assert (
        "fodec" not in read_model(tmp_path / "out/models/seed").graph.words
    )  # The lexicon is too small to learn from.
    monkeypatch.setattr("sstream.steps.vocabulary.new_words._ENTRIES_TO_LEARN_FROM", 5)
    sstream.train_lm(tmp_path / "text.txt", tmp_path / "lm.arpa")
    for given in files, {"lm": tmp_path / "lm.arpa"}:
        tones.selftrain(language, tmp_path / "out", {"rounds": 0, "vocabulary.unknown_words": "never"}, **given)
        model = read_model(tmp_path / "out/models/seed")
        assert "fodec" in model.graph.words and model.lexicon.entries["fodec"][0].phones == tuple("FADEC")
    tones.selftrain(language, tmp_path / "out", {"rounds": 0, "vocabulary.add_words": False}, **files)
    assert "fodec" not in read_model(tmp_path / "out/models/seed").graph.words


def test_phones_are_spelled_as_the_lexicon_spells_them():
    entries = {word: (Pronunciation(tuple(phones.split())),) for word, phones in SPELLED.items()}
    unknown = UnknownWords.from_tensors(UnknownWords.train(Lexicon(entries)).to_tensors())
    assert unknown.spell(tuple("BADEF")) == "bodef"


def probability(lm, history, word):
    state = lm.start
    for each in [*history, word]:
        number = END_ID if each == "</s>" else lm.words.index(each) if each in lm.words else len(lm.words)
        state, cost = advance(lm.automaton, state, number)
    return math.exp(-cost)


@pytest.mark.parametrize("seed", range(3))
def test_an_interpolated_model_is_the_mixture_and_sums_to_one(seed):
    rng = np.random.default_rng(seed)
    texts = [[rng.choice(list(letters), 5).tolist() for _ in range(20)] for letters in ("abcd", "cdef")]
    first, second = (train_trigram(text, None) for text in texts)
    mixed = interpolate_ngrams(first, second, 0.3)
    for sentence in texts[0][:5] + texts[1][:5]:
        wanted = sum(share * probability(lm, sentence[:2], sentence[2]) for share, lm in ((0.7, first), (0.3, second)))
        assert probability(mixed, sentence[:2], sentence[2]) == pytest.approx(wanted, rel=1e-4)
        words = [word for number, word in enumerate(mixed.words) if number != START_ID]
        assert sum(probability(mixed, sentence[:2], word) for word in words) == pytest.approx(1, abs=1e-3)
    assert mixed.words[UNKNOWN_ID] == "<unk>"
    assert best_mixture(first, second, texts[0])[0] < 0.1 < 0.9 < best_mixture(first, second, texts[1])[0]


@pytest.mark.parametrize(
    ("encoder", "has_text", "unknown", "advice"),
    [
        (None, True, 0.01, "--encoder"),
        ("e", False, 0.2, "more text"),
        ("e", True, 0.04, "4.0% of dev"),
        ("hf:openai/whisper-base", True, 0, "larger encoder"),
    ],
)
def test_the_advice_names_the_step_that_would_gain_most(encoder, has_text, unknown, advice):
    config = {
        "features": {"encoder": encoder},
        "finetune": {"model": None},
        "criterion": {"kind": "lfmmi"},
    }
    vocabulary = {"unknown_share": unknown, "has_text": has_text, "transcribed_words": 9000}
    results = {
        "config": config,
        "vocabulary": vocabulary,
        "best": "seed",
        "wer": {"seed": {"dev": 12}},
        "files": {"lm": None},
        "corpora": {"untranscribed": {"hours": 5}},
    }
    assert advice in best_next_step(results)
