"""The sentences of dev and test stay out of language models."""

import numpy as np
import pytest

import sstream
from sstream.lang.held_out import HeldOutText
from sstream.models.folder import read_model
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.inputs.language_files import LanguageFiles
from tests.support import pretrained, tones

LONG = "the quick brown fox jumps over the lazy dog today"


def kept(text, scored, training=()):
    held_out = HeldOutText(map(str.split, scored), map(str.split, training))
    return [" ".join(words) for words in held_out.removed_from(map(str.split, text))]


def test_long_sentences_go_wherever_they_stand_and_short_ones_stay():
    scored = [LONG, "we met at the mill", "thank you very much"]
    text = [LONG.upper(), "so we met at the mill again", "thank you very much", "we met at the inn"]
    assert kept(text, scored) == ["so", "again", "thank you very much", "we met at the inn"]
    assert kept(["a quick brown fox jumps over the lazy dog slept"], scored) == ["a", "slept"]
    assert kept(["a brown fox jumps over the lazy dog slept"], scored) == ["a brown fox jumps over the lazy dog slept"]


def test_a_set_phrase_of_the_training_speech_stays():
    assert kept([LONG], [LONG], training=[LONG]) == []
    assert kept([LONG], [LONG], training=[LONG, LONG]) == [LONG]


@pytest.mark.parametrize("seed", range(20))
def test_just_the_words_in_a_held_out_passage_are_removed(seed):
    rng = np.random.default_rng(seed)
    *scored, line = ("".join(rng.choice(list("ab"), size)) for size in [*rng.integers(3, 12, 3), 60])
    passages = {each[n : n + 8] for each in scored if len(each) >= 5 for n in range(max(len(each) - 7, 1))}
    gone = {at + n for each in passages for at in range(60) if line.startswith(each, at) for n in range(len(each))}
    expected = "".join(" " if at in gone else letter for at, letter in enumerate(line)).split()
    assert kept([" ".join(line)], map(" ".join, scored)) == [" ".join(part) for part in expected]


@pytest.mark.parametrize("option", ["lm_text", "words_from"])
def test_a_run_takes_no_word_from_the_sentences_that_it_scores(tone_data, tmp_path, option):
    samples = tones.say(["ab"], np.random.default_rng(0))
    speech = {"transcribed": tone_data / "transcribed"}
    for role, word in ("dev", "added"), ("test", "faced"):
        speech[role] = tones.write_directory(tmp_path / role, {role: (role, f"ab cad {word} bed fee", samples)})
    (tmp_path / "text.txt").write_text("Ab cad, added bed fee.\nab cad faced bed fee\nab cad decade bed fee\n")
    lm = tone_data / "lm.arpa" if option == "words_from" else None
    inputs = Inputs.read(speech, LanguageFiles(None, lm, **{option: [tmp_path / "text.txt"]}), None, None)
    assert {"added", "faced", "decade"} & set(inputs.lm.words) == {"decade"}


def test_an_imported_model_takes_no_word_from_the_sentences_that_tune_it(tmp_path):
    samples = tones.say(["ab"], np.random.default_rng(0))
    dev = tones.write_directory(tmp_path / "dev", {"dev": ("dev", "ab cad added bed fee", samples)})
    (tmp_path / "text.txt").write_text("ab cad added bed fee\nab cad decade bed fee\n")
    folder = pretrained.write_ctc_model(tmp_path / "ctc")
    sstream.import_hf(folder, tmp_path / "out", lm_text=tmp_path / "text.txt", dev=dev, cluster=sstream.Cluster(0))
    assert {"added", "decade"} & set(read_model(tmp_path / "out").lm.words) == {"decade"}
