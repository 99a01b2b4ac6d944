"""The verdict on a run is fair."""

import html
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import sstream
from sstream.recipe.plan import _lost_letters
from sstream.recipe.results import analysis
from sstream.recipe.results.results import best_model
from sstream.report.summary import format_summary, verdict
from sstream.steps.score import count_errors
from tests.recipe.test_splits import read, write_folder
from tests.support import tones

HERE = sstream.Cluster(0)


def test_held_out_speakers_are_not_heard_untranscribed_either(tmp_path, capsys):
    source = write_folder(tmp_path / "audio", 56, 40, 8)
    with (source / "some.csv").open("a") as file:
        file.writelines(f"u{n:03d}.wav,,s{n % 8}\n" for n in range(40, 56))
    speech = read(source).speech
    speakers = {role: {item.speaker for item in part} for role, part in speech.items()}
    assert speakers["untranscribed"] == speakers["transcribed"]
    assert len(speech["untranscribed"]) == 16 - 2 * len(speakers["dev"]) < 16
    assert "left out of training" in capsys.readouterr().err


def test_speech_that_is_trained_on_and_scored_is_reported(tone_data, tone_run, tmp_path, capsys):
    assert json.loads((tone_run / "results.json").read_text())["overlaps"] == []
    out = shutil.copytree(tone_run, tmp_path / "out", symlinks=True)
    tones.selftrain(tone_data, out, {"rounds": 0, "leave_out_leaks": False}, test=tone_data / "transcribed")
    for text in capsys.readouterr().err, (out / "report.html").read_text():
        assert "shares 32 utterances with test" in text
        assert "shares 6 speakers with test" in text


def test_unscored_speech_and_unknown_speakers_stand_beside_the_verdict(tone_data, tone_run, tmp_path):
    assert json.loads((tone_run / "results.json").read_text())["caveats"] == []
    out = shutil.copytree(tone_run, tmp_path / "out", symlinks=True)
    dev = shutil.copytree(tone_data / "dev", tmp_path / "dev")
    for name in "utt2spk", "0.wav", "1.wav":
        (dev / name).unlink()
    (dev / "text").write_text("".join((dev / "text").read_text().splitlines(keepends=True)[:-1]))
    results = tones.selftrain(tone_data, out, {"rounds": 0}, dev=dev)
    for text in format_summary(results), html.unescape((out / "report.html").read_text().partition("<h2>")[0]):
        assert "The audio of 2 of dev's 8 utterances is missing" in text
        assert "1 of dev's 6 utterances have no transcript" in text
        assert "The speakers of the dev speech are unknown" in text


def test_the_error_rate_for_single_files_is_that_of_transcribe(tone_data, tone_run, tmp_path):
    """Utterances of one word are normalised so badly alone that the two figures differ."""
    rng = np.random.default_rng(0)
    words = [*tones.LEXICON] * 2
    test = tones.write_directory(
        tmp_path / "test", {f"u{n}": ("one", w, tones.say([w], rng)) for n, w in enumerate(words)}
    )
    out = shutil.copytree(tone_run, tmp_path / "out", symlinks=True)
    results = tones.selftrain(tone_data, out, {"rounds": 0}, test=test)
    heard = sstream.transcribe(out / "models/seed", [test / f"{n}.wav" for n in range(len(words))])
    errors = sum(sum(count_errors([word], text.split())) for word, text in zip(words, heard, strict=True))
    assert results["wer_per_file"]["test"] == round(100 * errors / len(words), 2) != results["wer"]["seed"]["test"]
    assert f"{100 * errors / len(words):.1f}% when it hears each alone" in (out / "report.html").read_text()


def test_the_report_names_no_folder_and_has_a_copy_without_audio(tone_run, tmp_path):
    page, silent = ((tone_run / name).read_text() for name in ("report.html", "report-without-audio.html"))
    assert f"holds {page.count('<audio')} clips of your audio" in page.partition("<h1>")[0]
    assert "<audio" not in silent and "base64" not in silent and "clips of your audio" not in silent
    assert str(tone_run.parent) not in page

    results, details = (json.loads((tone_run / name).read_text()) for name in ("results.json", "analysis.json"))
    results["config"]["finetune"]["model"] = "/home/secret place/tuned"
    results["corpora"]["untranscribed"]["location"] = "s3://secret/calls"
    results["overlaps"] = ["It shares 2 utterances (/secret/first, C:\\secret\\second) with dev."]
    details["samples"][0]["id"] = "/secret/third"
    for name, content in ("results.json", results), ("analysis.json", details):
        (tmp_path / name).write_text(json.dumps(content))
    sstream.write_report(tmp_path)
    silent = (tmp_path / "report-without-audio.html").read_text()
    assert "secret" not in silent and str(tone_run.parent) not in silent
    assert "(first, second) with dev" in silent and "third" in silent and "tuned" in silent


def test_speakers_are_resampled_where_there_are_enough(tone_data, tmp_path, monkeypatch):
    """Half of the speakers get every word wrong, so resampling them gives a far wider interval."""
    corpus = sstream.pack(tone_data / "transcribed", tmp_path / "corpus")
    counts = np.array([[10, 10 * (int(u.speaker[-1]) % 2), 0, 0] for u in corpus])
    monkeypatch.setattr(analysis, "utterance_errors", lambda layer: counts)
    widths = {}
    for enough in 6, 7:
        monkeypatch.setattr(analysis, "_MIN_SPEAKERS", enough)
        found = analysis.intervals({"seed-dev": sstream.Layer.create(corpus, "words", "words", {})}, ["seed"])
        widths[found["resampled"]["dev"]] = np.ptp(found["intervals"]["seed"]["dev"])
    assert widths["speakers"] > 1.7 * widths["utterances"]


def test_a_seed_that_beats_the_final_model_on_dev_is_recommended(tone_run, tmp_path):
    out = shutil.copytree(tone_run, tmp_path / "out", ignore=shutil.ignore_patterns("stages", "layers"))
    results = json.loads((out / "results.json").read_text())
    for name, wer in {"seed": 5, "initial": 7, "final": 6, "oracle": 1}.items():
        results["wer"][name]["dev"] = wer
    results["best"] = best_model(results["wer"])
    (out / "results.json").write_text(json.dumps(results))
    sstream.write_report(out)
    for text in format_summary(results), (out / "report.html").read_text():
        assert "Use the seed model: it has 5.0% on dev, and the final one 6.0%" in text


def test_decode_and_a_stream_warn_when_all_confidences_are_1(tone_model, tone_corpus, capsys):
    sstream.decode(tone_model, tone_corpus, layer="wide", beam=40, lattice_beam=25, cluster=HERE)
    assert "nothing to go on" not in capsys.readouterr().err
    sstream.decode(tone_model, tone_corpus, layer="narrow", lattice_beam=0, cluster=HERE)
    assert "nothing to go on" in capsys.readouterr().err
    sstream.Stream(tone_corpus, layer="narrow", weighting=sstream.Weighting(exponent=1))
    assert "nothing to go on" in capsys.readouterr().err


def test_train_adapts_along_transcripts_as_selftrain_does(tone_data, tmp_path):
    settings = {"features": {"kind": "mfcc", "bins": 23, "transform": "fmllr"}, "rounds": 0, "train.seed.epochs": 1}
    results = tones.selftrain(tone_data, tmp_path, settings)
    corpus, model = results["corpora"]["transcribed"]["location"], tmp_path / "models/seed"
    sstream.align(model, corpus, layer="aligned", cluster=HERE)
    sstream.train_model(model, [(corpus, "aligned")], out=tmp_path / "new", retune=True, cluster=HERE)
    ours, theirs = ({path.name for path in (each / "stages").glob("adapt-*")} for each in (tmp_path / "new", tmp_path))
    assert ours and ours <= theirs


def test_letters_that_a_spreadsheet_has_lost_are_reported():
    texts = "et?i wa", "is it? yes", "好吗?好", None
    run = SimpleNamespace(corpora={"transcribed": [SimpleNamespace(text=text) for text in texts]})
    [warning] = _lost_letters(run)
    assert warning.startswith("1 transcripts") and "et?i" in warning


@pytest.mark.parametrize(("low", "outcome"), [(0.1, "helped"), (-0.1, "may have helped")])
def test_a_gain_that_could_be_chance_is_not_claimed(low, outcome):
    results = {"wer": {"seed": {"dev": 12}, "final": {"dev": 10}}, "intervals": {"gain": {"dev": [low, 4]}}}
    assert verdict(results).startswith(f"Self-training {outcome}:")
