"""Dev and the untranscribed speech, taken from one source."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.errors import InputError
from sstream.recipe.config.config import VocabularySettings
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.inputs.language_files import LanguageFiles
from sstream.recipe.vocabulary import lexicon_and_lm
from tests.support import tones

HERE = sstream.Cluster(0)


def write_folder(folder, count, transcribed, speakers):
    """Audio files, and a CSV with the transcripts of the first few."""
    folder.mkdir()
    with (folder / "some.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["file", "text", "speaker"])
        for n, (key, (_, text, samples)) in enumerate(
            tones.make_utterances("u", count, np.random.default_rng(0)).items()
        ):
            soundfile.write(folder / f"{key}.wav", samples, tones.RATE)
            if n < transcribed:
                writer.writerow([f"{key}.wav", text, f"s{n % speakers}"])
    return folder


def read(source, **roles):
    roles = {"transcribed": source, "untranscribed": None, "dev": None} | roles
    return Inputs.read(roles, LanguageFiles(None, None), None, None)


@pytest.mark.parametrize("packed", [False, True])
def test_one_source_is_split_three_ways_by_speaker(tmp_path, packed):
    source = write_folder(tmp_path / "audio", 50, 40, 8)
    source = sstream.pack(source, tmp_path / "corpus") if packed else source
    speech = read(source).speech
    assert list(speech) == ["transcribed", "untranscribed", "dev"]
    assert sorted(item.id for part in speech.values() for item in part) == [f"u{n:03d}" for n in range(50)]
    assert [item.text for item in speech["untranscribed"]] == [None] * 10
    assert 4 <= len(speech["dev"]) <= 10
    assert not {item.speaker for item in speech["dev"]} & {item.speaker for item in speech["transcribed"]}
    twice = read(source, untranscribed=source).speech
    assert all([item.id for item in twice[role]] == [item.id for item in speech[role]] for role in speech)


def test_the_language_model_does_not_see_dev_and_the_user_hears_what_it_lacks(tmp_path, capsys):
    source = write_folder(tmp_path / "audio", 42, 40, 8)
    assert not lexicon_and_lm(read(source), VocabularySettings())[0].subwords
    assert "outside the vocabulary" not in capsys.readouterr().err
    rows = list(csv.reader((source / "some.csv").read_text().splitlines()))
    marked = [[file, f"{text} {'x' * int(speaker[1:])}y", speaker] for file, text, speaker in rows[1:]]
    (source / "some.csv").write_text("".join(",".join(row) + "\n" for row in [rows[0], *marked]))
    inputs = read(source)
    marks = {role: {item.text.split()[-1] for item in inputs.speech[role]} for role in ("transcribed", "dev")}
    assert marks["transcribed"] <= set(inputs.lm.words)
    assert marks["dev"].isdisjoint(inputs.lm.words)
    share = len(inputs.speech["dev"]) / sum(len(item.text.split()) for item in inputs.speech["dev"])
    assert lexicon_and_lm(inputs, VocabularySettings())[0].subwords
    lexicon_and_lm(inputs, VocabularySettings(units="words"))
    said = capsys.readouterr().err
    assert f"{share:.0%} of dev's words are in no text, so the vocabulary is open" in said
    assert f"{share:.0%} of dev's words are outside the vocabulary" in said
    assert "with --lm-text" in said


def test_one_speaker_gives_up_utterances_with_a_warning(tmp_path, capsys):
    assert 4 <= len(read(write_folder(tmp_path / "audio", 42, 40, 1)).speech["dev"]) <= 10
    assert "too few speakers" in capsys.readouterr().err


def test_what_cannot_be_split_is_refused(tmp_path):
    with pytest.raises(InputError, match="give --dev"):
        read(write_folder(tmp_path / "audio", 3, 2, 2))


def test_a_folder_in_which_everything_is_transcribed_gives_the_seed(tmp_path):
    source = write_folder(tmp_path / "audio", 40, 40, 8)
    results = sstream.selftrain(transcribed=source, out=tmp_path / "out", overrides=tones.QUICK, cluster=HERE)
    assert results["best"] == "seed" and results["wer"]["seed"]["dev"] < 25
    assert "Only the seed was trained, as there is no untranscribed" in (tmp_path / "out/report.html").read_text()
    with pytest.raises(InputError, match="no untranscribed speech"):
        sstream.sweep(tmp_path / "out", grid={"rounds": [1]}, cluster=HERE)


@pytest.fixture
def data_set(tmp_path):
    """A folder whose subfolders are named for splits, apart from one that has untranscribed speech."""
    rng = np.random.default_rng(0)
    for split, count in {"train": 12, "valid": 3, "test": 4, "more": 2}.items():
        (tmp_path / "set" / split).mkdir(parents=True)
        for key, (_, text, samples) in tones.make_utterances(split, count, rng).items():
            soundfile.write(tmp_path / "set" / split / f"{key}.wav", samples, tones.RATE)
            if split != "more":
                (tmp_path / "set" / split / f"{key}.txt").write_text(text)
    return tmp_path / "set"


def folders(inputs):
    return {role: {Path(item.audio.path).parent.name for item in part} for role, part in inputs.speech.items()}


def test_the_splits_of_a_folder_take_their_roles(data_set):
    expected = {"transcribed": {"train"}, "untranscribed": {"more"}, "dev": {"valid"}, "test": {"test"}}
    inputs = read(data_set, test=None)
    assert folders(inputs) == expected
    assert not any("packed together" in note for part in inputs.speech.values() for note in part.notes)
    assert folders(read(data_set, dev=data_set, test=data_set)) == expected


def test_a_split_whose_role_is_taken_is_left_out_of_training(data_set, tmp_path, capsys):
    other = write_folder(tmp_path / "other", 4, 4, 2)
    assert folders(read(data_set, dev=other)) == {"transcribed": {"train"}, "untranscribed": {"more"}, "dev": {"other"}}
    assert "a test split of 4 utterances, which is left out" in capsys.readouterr().err
    assert folders(read(other, untranscribed=data_set, dev=other))["untranscribed"] == {"train", "more"}
    for split in "train", "more":
        shutil.rmtree(data_set / split)
    with pytest.raises(InputError, match="none is for train"):
        read(data_set)


@pytest.mark.parametrize("packed", [False, True])
def test_a_folder_with_some_transcripts_is_enough_for_a_run_and_a_sweep(tmp_path, packed):
    source = write_folder(tmp_path / "audio", 64, 40, 8)
    source = sstream.pack(source, tmp_path / "corpus") if packed else source
    results = sstream.selftrain(transcribed=source, out=tmp_path / "out", overrides=tones.QUICK, cluster=HERE)
    assert sum(corpus["utterances"] for corpus in results["corpora"].values()) == 64
    assert results["wer"]["final"]["dev"] < 25
    assert sstream.sweep(tmp_path / "out", cluster=HERE)[0]["wer"] == results["wer"]
