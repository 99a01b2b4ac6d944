import json
import shutil

import pytest

import sstream
from shard_tools.errors import InputError
from shard_tools.storage import locate
from sstream.recipe import selftrain
from sstream.report.page import write_report
from sstream.train import loop
from tests.support import tones


def stages(out):
    return {path.name for path in (out / "stages").iterdir()}


def new_stages(out, before):
    return {name.rsplit("-", 1)[0] for name in stages(out) - before}


def model_files(out, name):
    """The card is left out, since it lists the error rates of whatever else the run has scored."""
    return {path.name: path.read_bytes() for path in (out / "models" / name).iterdir() if path.name != "README.md"}


@pytest.fixture
def rerun(tone_run, tmp_path):
    return shutil.copytree(tone_run, tmp_path / "out", symlinks=True)


def test_a_run_leaves_models_results_and_a_report(tone_run):
    results = json.loads((tone_run / "results.json").read_text())
    assert list(results["wer"]) == ["seed", "initial", "final", "oracle"]
    assert all(wer < 15 for found in results["wer"].values() for wer in (found["dev"], found["test"]))
    assert results["selection"]["top_percent"] == pytest.approx(100 - results["wer"]["seed"]["dev"], abs=0.01)
    assert results["recovery"].keys() == {"dev", "test"}
    assert {"gmm", "train-seed", "decode"} <= results["seconds"].keys()
    assert {path.name for path in (tone_run / "models").iterdir()} == set(results["wer"])
    corpus = results["corpora"]["test"]["location"]
    assert sstream.score(corpus, layer=tone_run / "layers/final-test").to_json() == results["errors"]["final"]["test"]
    assert "Self-training" in (tone_run / "report.html").read_text()


def test_an_interrupted_run_without_oracle_or_test_ends_with_the_same_model(tone_data, tone_run, tmp_path, monkeypatch):
    save, saved = loop.save_checkpoint, []

    def interrupt(*arguments):
        save(*arguments)
        saved.append(1)
        if len(saved) == 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "save_checkpoint", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tones.selftrain(tone_data, tmp_path, test=None)
    tones.selftrain(tone_data, tmp_path, test=None)
    assert len(saved) == 8 + 4 + 1
    for name in "seed", "initial", "final":
        assert model_files(tmp_path, name) == model_files(tone_run, name)


def test_transcripts_inside_the_untranscribed_corpus_are_ignored(tone_data, tone_run, rerun, tmp_path):
    leaky = shutil.copytree(tone_data / "untranscribed", tmp_path / "leaky")
    (leaky / "text").write_text("".join(f"untranscribed{n:03d} ab ab\n" for n in range(32)))
    tones.selftrain(tone_data, rerun, untranscribed=leaky)
    assert model_files(rerun, "final") == model_files(tone_run, "final")


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({}, set()),
        ({"train.retune.epochs": 2}, {"train-final", "evaluate"}),
        ({"selection.top_percent": 50}, {"train-initial", "train-final", "evaluate"}),
    ],
)
def test_a_changed_setting_redoes_only_what_depends_on_it(tone_data, rerun, change, redone):
    before = stages(rerun)
    results = tones.selftrain(tone_data, rerun, change)
    assert new_stages(rerun, before) == redone
    assert results["recovery"] == {}


def test_one_path_lattices_bring_a_warning(tone_data, rerun, capsys):
    tones.selftrain(tone_data, rerun, {"search.lattice_beam": 0, "selection.top_percent": 80})
    assert "selection has nothing to go on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argument", "name", "message"),
    [
        ("test", "nowhere", "nowhere does not exist"),
        ("lm", "nowhere.arpa", "nowhere.arpa does not exist"),
        ("lm", "lexicon.txt", "not an ARPA"),
        ("dev", "untranscribed", "--dev needs transcripts"),
        ("oracle_text", "dev/text", "no id of the untranscribed corpus"),
        ("lexicon", "dev/text", "no word in common"),
    ],
)
def test_bad_input_is_refused_before_any_work(tone_data, tmp_path, argument, name, message):
    with pytest.raises(InputError, match=message):
        tones.selftrain(tone_data, tmp_path / "out", **{argument: tone_data / name})
    assert not (tmp_path / "out").exists()


def test_users_text_stays_text_in_the_report(tone_run, tmp_path):
    results = json.loads((tone_run / "results.json").read_text())
    analysis = json.loads((tone_run / "analysis.json").read_text())
    sample, attack = analysis["samples"][0], '"><script>alert(1)</script>'
    sample["id"] = sample["words"][0][0] = attack
    page = write_report(results, analysis, locate(tmp_path)).read().decode()
    assert "<script" not in page
    assert page.count("&lt;script&gt;") == 2


@pytest.mark.parametrize(
    ("dev_wers", "kept"), [([9, 8, 7], "initial-round3"), ([9, 8, 8], "initial-round2"), ([9, 9], "initial")]
)
def test_rounds_go_on_while_dev_gains(tone_data, rerun, monkeypatch, dev_wers, kept):
    monkeypatch.setattr(
        selftrain, "dev_wer", lambda run, name, _: dev_wers[int(name[-1]) - 1 if "round" in name else 0]
    )
    results = tones.selftrain(tone_data, rerun, {"rounds": 3})
    assert results["selection"]["student"] == kept
    assert len([name for name in results["curves"] if name.startswith("initial")]) == len(dev_wers)
    assert results["curves"]["initial-round2"][0]["loss"] < results["curves"]["initial"][0]["loss"]
    assert results["wer"]["final"]["test"] < 15


def test_a_run_in_a_bucket_gives_the_same_models(proxy, tone_data, tone_run, tmp_path):
    corpora = {split: sstream.pack(tone_data / split, f"s3://bucket/{split}").location for split in tones.SPLITS}
    results = tones.selftrain(tone_data, "s3://bucket/out", **corpora)
    assert model_files(tmp_path / "s3/bucket/out", "final") == model_files(tone_run, "final")
    assert results["wer"].items() <= json.loads((tone_run / "results.json").read_text())["wer"].items()
