"""Text as people write it gives the same models and scores as clean text."""

import json
import shutil

import pytest

import sstream
from sstream.lang.text_settings import TextSettings
from sstream.models.folder import read_model
from sstream.models.hybrid import HybridModel
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.inputs.language_files import LanguageFiles
from tests.support import tones

HERE = sstream.Cluster(0)


def written(line):
    key, first, *rest = line.split()
    return f"{key} [noise] “{first.title()},” — {' '.join(rest)}! <laugh>\n"


@pytest.fixture(scope="module")
def untidy(tone_data, tmp_path_factory):
    folder = shutil.copytree(tone_data, tmp_path_factory.mktemp("untidy") / "data")
    for file in [*folder.glob("*/text"), folder / "oracle.text"]:
        file.write_text("".join(map(written, file.read_text().splitlines())))
    return folder


def test_punctuation_capitals_and_tags_change_nothing(untidy, tone_run, tmp_path):
    results = tones.selftrain(untidy, tmp_path, oracle_text=untidy / "oracle.text")
    assert results["errors"] == json.loads((tone_run / "results.json").read_text())["errors"]
    model, clean = (read_model(folder / "models/final") for folder in (tmp_path, tone_run))
    assert model.part_hash(HybridModel.weights) == clean.part_hash(HybridModel.weights)
    assert model.text == TextSettings(normalize=True)
    assert all("“" in each.text for each in sstream.Corpus.open(results["corpora"]["dev"]["location"]))
    with pytest.raises(sstream.InputError, match="a sweep cannot change them"):
        sstream.sweep(tmp_path, grid={"text.normalize": [False]}, cluster=HERE)


def test_the_vocabulary_is_made_of_spoken_words_unless_that_is_turned_off(untidy):
    speech = {"transcribed": untidy / "transcribed", "dev": untidy / "dev"}
    spoken = Inputs.read(speech, LanguageFiles(None, None), None, None)
    assert {word.lower() for word in spoken.lexicon.entries} == set(tones.LEXICON)
    verbatim = Inputs.read(speech, LanguageFiles(None, None), None, None, TextSettings(normalize=False))
    assert "“Cad,”" in verbatim.lexicon.entries


@pytest.mark.parametrize(
    ("language", "word", "message"),
    [(None, "21", "--language spells"), ("de", "einundzwanzig", ""), ("mdw", "21", "no rules for the language mdw")],
)
def test_digits_are_spelled_out_or_reported(tone_data, tmp_path, capsys, language, word, message):
    folder = shutil.copytree(tone_data / "dev", tmp_path / "speech")
    (folder / "text").write_text((folder / "text").read_text().replace("\n", " 21\n"))
    speech = {"transcribed": folder, "dev": folder}
    inputs = Inputs.read(speech, LanguageFiles(None, None), None, None, TextSettings(language=language))
    assert word in inputs.lexicon.entries
    said = capsys.readouterr().err
    assert message in said and ("have digits" in said) == bool(message)


def test_language_models_and_lexicons_keep_the_usual_letter_case(tmp_path):
    (tmp_path / "text").write_text("The end of the day, in London.\n[music]\n“It’s the 2nd X-ray!”\n")
    sstream.make_lexicon(tmp_path / "text", tmp_path / "lexicon", language="en")
    words = [line.split()[0] for line in (tmp_path / "lexicon").read_text().splitlines()]
    assert words == ["It's", "London", "X", "day", "end", "in", "of", "ray", "second", "the"]
    (tmp_path / "lexicon").write_text("X-RAY e k s r e i\nDAY d e i\n")
    sstream.train_lm(tmp_path / "text", tmp_path / "lm", order=2, lexicon=tmp_path / "lexicon")
    assert "X-RAY </s>" in (tmp_path / "lm").read_text()
    sstream.train_lm(tmp_path / "text", tmp_path / "raw", order=1, normalize=False)
    assert "London." in (tmp_path / "raw").read_text()


def test_a_perfect_hypothesis_has_no_errors_however_it_is_written(tone_data, tmp_path, capsys):
    (tmp_path / "list.csv").write_text(f'id,file,text\na,{tone_data}/dev/0.wav,"“Don’t,” he said — 2 times. [noise]"\n')
    corpus, words = sstream.pack(tmp_path / "list.csv", tmp_path / "corpus"), ["DON'T", "HE", "SAID", "TWO", "TIMES"]
    recording = next(iter(corpus)).recording
    (tmp_path / "ctm").write_text("".join(f"{recording} 1 {n / 10} 0.1 {word}\n" for n, word in enumerate(words)))
    sstream.import_ctm(corpus, tmp_path / "ctm", layer="words")
    assert sstream.score(corpus, layer="words", language="en").wer == 0
    assert "have digits" not in capsys.readouterr().err
    assert sstream.score(corpus, layer="words").wer == 20
    assert "1 words have digits" in capsys.readouterr().err
    assert sstream.score(corpus, layer="words", normalize=False).wer > 50
