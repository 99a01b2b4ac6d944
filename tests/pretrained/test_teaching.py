"""Voting between recognisers, and teachers in the recipe."""

import json
import shutil

import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from shard_tools.storage import locate
from sstream.confidence.agreement import vote
from sstream.recipe.config.config import Config
from sstream.recipe.families import start_run
from sstream.recipe.teaching import best_weight
from sstream.train.process_group import ProcessGroup
from tests.support import pretrained, tones

HERE = sstream.Cluster(0)


def test_words_that_both_have_are_surer_than_any_other():
    words = [["a", "big", "cat", "um"], ["a", "pig", "cat"]]
    votes = list(vote(words, [np.array([0.1, 0.5, 0.9, 0.2]), np.array([0.1, 0.99, 0.9])], 0.5))
    assert [words[system][position] for system, position, _ in votes] == ["a", "pig", "cat"]
    assert votes[1].confidence < 0.5 < votes[0].confidence < votes[2].confidence


def test_written_words_are_combined_with_lattices_and_aligned(tone_model, tone_corpus, tmp_path):
    decoded = sstream.decode(tone_model, tone_corpus, layer="own", cluster=HERE)
    sstream.export(tone_corpus, tmp_path / "own.ctm", layer="own", format="ctm")
    lines = [line.split() for line in (tmp_path / "own.ctm").read_text().splitlines()]
    written = ([*line[:4], "Zed," if n % 5 == 0 else f"{line[4].title()}.", "0.3"] for n, line in enumerate(lines))
    (tmp_path / "other.ctm").write_text("".join(" ".join(line) + "\n" for line in written))
    sstream.import_ctm(tone_corpus, tmp_path / "other.ctm", layer="other")
    both = sstream.combine(tone_corpus, layers=["other", "own"], out_layer="both", cluster=HERE)
    assert list(both.rows("words", "word_starts")) == list(decoded.rows("words", "word_starts"))
    confidences = np.concatenate([row["word_confidences"] for row in both.rows()])
    assert ((confidences < 0.5) == (np.arange(len(lines)) % 5 == 0)).all()
    aligned = sstream.align(tone_model, tone_corpus, layer="aligned", words="both", cluster=HERE)
    assert list(aligned.rows("words", "word_confidences")) == list(both.rows("words", "word_confidences"))


def test_two_teachers_label_the_speech_and_a_sweep_finds_them_again(tone_data, tone_run, tmp_path):
    out = shutil.copytree(tone_run, tmp_path / "out", symlinks=True)
    teachers = [
        shutil.copytree(tone_run / "models/oracle", tmp_path / "own"),
        pretrained.write_ctc_model(tmp_path / "ctc"),
    ]
    results = tones.selftrain(tone_data, out, teacher=[teachers[0], teachers[0], teachers[1]])
    assert list(results["wer"]) == ["teacher", "seed", "initial", "final"]
    assert results["wer"]["teacher"]["test"] < 30
    assert results["wer"]["final"]["test"] < 15
    assert "align-taught" in results["layers"]["untranscribed"]
    assert "given with --teacher" in (out / "report.html").read_text()
    for folder in teachers:
        shutil.rmtree(folder)
    assert sstream.sweep(out, cluster=HERE)[0]["wer"] == results["wer"]


def test_the_teacher_that_does_better_on_dev_gets_more_weight(tone_corpus, tmp_path):
    def layer(name, spell, confidence):
        words = [(each.recording, n, word) for each in tone_corpus for n, word in enumerate(each.text.split())]
        lines = (f"{recording} 1 {n / 10} 0.1 {spell(word)} {confidence}\n" for recording, n, word in words)
        (tmp_path / "words.ctm").write_text("".join(lines))
        sstream.import_ctm(tone_corpus, tmp_path / "words.ctm", layer=name)
        return sstream.Layer.open(tone_corpus, name)

    right, wrong = layer("right", str, 0.7), layer("wrong", lambda word: "zed", 0.9)
    run = start_run({"dev": tone_corpus}, Config(), locate(tmp_path / "out"), HERE, ProcessGroup())
    weights = [best_weight(run, *pair, 0.5) for pair in [(right, wrong), (wrong, right), (right, right)]]
    assert weights == [0.3, 0.7, 0.5]


@pytest.mark.parametrize("family", ["frame", "lfmmi"])
def test_a_teacher_and_audio_alone_are_enough(tone_data, tone_model, tmp_path, capsys, family):
    audio = tones.make_utterances("u", 120, np.random.default_rng(5))
    source = tones.write_directory(tmp_path / "audio", {key: (who, None, x) for key, (who, _, x) in audio.items()})
    settings = tones.QUICK | {"criterion.kind": family, "rounds": 2}
    if family == "lfmmi":
        stage = {"batch_frames": 240, "learning_rate": 0.01, "epochs": 8}
        settings |= {"lfmmi": {"chunk_frames": 60, "tied_states": 24}, "train.seed": stage, "train.initial": stage}
    options = {"untranscribed": source, "test": tone_data / "test", "overrides": settings, "cluster": HERE}
    results = sstream.selftrain(teacher=tone_model, out=tmp_path / "out", **options)
    assert "only measure agreement with the teacher" in capsys.readouterr().err
    assert results["wer"][results["best"]]["test"] < 20
    assert results["overlaps"] == []
    assert "surest utterances" in (page := (tmp_path / "out/report.html").read_text())
    assert "transcribed speech alone" not in page
    assert results == json.loads((tmp_path / "out/results.json").read_text())


def test_without_transcripts_a_teacher_is_needed(tone_data, tmp_path):
    with pytest.raises(InputError, match="with a --teacher"):
        sstream.selftrain(untranscribed=tone_data / "untranscribed", out=tmp_path)
