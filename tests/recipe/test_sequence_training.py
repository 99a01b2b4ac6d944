"""Sequence training through the whole recipe."""

import json
import shutil
from pathlib import Path

import pytest

import sstream
from shard_tools.errors import InputError
from sstream.models.folder import read_model
from sstream.models.hybrid import HybridModel
from tests.support import tones

HERE = sstream.Cluster(0)
CONF = Path(__file__).parents[2] / "conf"


@pytest.fixture(scope="module")
def run(tone_run, tmp_path_factory):
    return shutil.copytree(tone_run, tmp_path_factory.mktemp("sequence") / "run", symlinks=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "mmi", "add_reference": True, "add_silence": True},
        {"criterion": "boosted_mmi", "numerator": "lattice"},
        {"criterion": "mpe", "one_silence_class": False},
        {"criterion": "smbr", "entropy_weight": 0.5},
        {"criterion": "nce", "add_reference": True},
    ],
    ids=lambda settings: settings["criterion"],
)
def test_each_criterion_lowers_its_loss(tone_data, run, settings):
    results = tones.selftrain(
        tone_data, run, {"sequence": settings | {"epochs": 3, "smoothing": 0, "learning_rate": 1e-3}}
    )
    assert results["sequence"].keys() == {"seed", "final"}
    for name in "seed", "final":
        curve = results["curves"][f"{name}-{settings['criterion']}"]
        assert curve[-1]["loss"] < curve[0]["loss"]
        assert curve[-1]["dropped"] == 0
    assert results["wer"]["final"]["test"] < 15


def test_lattices_can_be_made_again_after_each_epoch(tone_data, run):
    before = set(run.glob("stages/denominators-*"))
    settings = {"criterion": "smbr", "epochs": 2, "regenerate": True, "add_silence": True}
    results = tones.selftrain(tone_data, run, {"rounds": 0, "sequence": settings})
    assert list(results["curves"]) == ["seed", "seed-smbr-epoch1", "seed-smbr-epoch2"]
    assert len(set(run.glob("stages/denominators-*")) - before) == 2


def test_a_stage_that_worsens_dev_is_dropped_and_the_report_says_so(tone_data, tone_run, run):
    results = tones.selftrain(
        tone_data, run, {"rounds": 0, "sequence": {"criterion": "mmi", "learning_rate": 3, "epochs": 1}}
    )
    assert results["sequence"]["seed"]["after"] > results["wer"]["seed"]["dev"]
    assert read_model(run / "models/seed").fingerprint == read_model(tone_run / "models/seed").fingerprint
    assert "so it was dropped" in (run / "report.html").read_text()
    [kept] = sstream.sweep(run, grid={"sequence.always_keep": [True]}, cluster=HERE)
    assert kept["wer"]["seed"]["dev"] == results["sequence"]["seed"]["after"]


@pytest.fixture(scope="module")
def lfmmi(tone_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("lfmmi")
    settings = {f"train.{stage}.batch_frames": 240 for stage in ("seed", "initial", "retune")}
    settings |= {
        "lfmmi.chunk_frames": 60,
        "lfmmi.tied_states": 24,
        "train.seed.epochs": 16,
        "train.seed.learning_rate": 0.01,
    }
    settings |= {"features": {"kind": "mfcc", "bins": 23, "transform": "fmllr"}}
    tones.selftrain(tone_data, out, settings, config=CONF / "lfmmi.yaml", rescore_lm=tone_data / "lm.arpa")
    return out


def test_lfmmi_decodes_scores_and_exports_at_its_own_frame_rate(lfmmi, tone_model, tone_corpus, tmp_path):
    results = json.loads((lfmmi / "results.json").read_text())
    assert all(found["test"] < 15 for found in results["wer"].values())
    assert results["layers"]["final-test"] == results["layers"]["initial-test"]
    assert results["config"]["search"] == read_model(lfmmi / "models/final").search.model_dump()
    assert not any(json.loads(path.read_text())["bfloat16"] for path in lfmmi.glob("models/*/model.json"))
    assert "with no re-tuning" in (lfmmi / "report.html").read_text()
    times = []
    for name, model in ("slow", lfmmi / "models/final"), ("fast", tone_model):
        layer = sstream.decode(model, tone_corpus, layer=name, cluster=HERE)
        sstream.export(tone_corpus, tmp_path / "ctm", layer=name, format="ctm", overwrite=True)
        lines = [line.split() for line in (tmp_path / "ctm").read_text().splitlines()]
        times.append({(key, word): float(start) + float(seconds) / 2 for key, _, start, seconds, word, _ in lines})
    layer = sstream.Layer.open(tone_corpus, "slow")
    assert (layer.settings["frame_seconds"], layer.settings["determinize"]) == (0.03, "phones")
    assert sum(abs(times[0].get(key, 9) - middle) < 0.15 for key, middle in times[1].items()) > 0.9 * len(times[1])
    sstream.combine(tone_corpus, layers=["slow", "fast"], out_layer="both", cluster=HERE)
    assert sstream.score(tone_corpus, layer="both").wer < 10
    with pytest.raises(InputError, match="has tree"):
        sstream.train_model(tone_model, [(tone_corpus, "slow")], out=tmp_path / "mixed", cluster=HERE)


@pytest.mark.parametrize("supervision", ["best_words", "best_phones", "naive", "whole_silence", "whole_speed"])
def test_each_supervision_trains_from_the_same_decoding(lfmmi, supervision):
    decoded, trained = (set(lfmmi.glob(f"stages/{name}-*")) for name in ("decode", "train-initial"))
    [row] = sstream.sweep(lfmmi, grid={"lfmmi.supervision": [supervision]}, cluster=HERE)
    assert set(lfmmi.glob("stages/decode-*")) == decoded
    [new] = set(lfmmi.glob("stages/train-initial-*")) - trained
    assert json.loads((new / "curve.json").read_text())["epochs"][-1]["dropped"] < 3
    assert row["wer"]["final"]["test"] < 20


def test_an_lfmmi_model_trains_stage_by_stage_on_its_own_layers(lfmmi, tone_model, tone_corpus, tmp_path):
    model, options = lfmmi / "models/final", {"out": tmp_path / "model", "cluster": HERE}
    sstream.align(model, tone_corpus, layer="pronunciations", cluster=HERE)
    settings = {"train.retune.batch_frames": 240, "lfmmi.chunk_frames": 60}
    data = [(tone_corpus, "pronunciations")]
    assert sstream.train_model(model, data, retune=True, dev=tone_corpus, overrides=settings, **options) < 15
    assert read_model(tmp_path / "model").part_hash(HybridModel.weights) != read_model(model).part_hash(
        HybridModel.weights
    )

    sstream.align(tone_model, tone_corpus, layer="frames", cluster=HERE)
    with pytest.raises(InputError, match="has no lattices"):
        sstream.train_model(model, [(tone_corpus, "frames")], **options)
    with pytest.raises(InputError, match="is no LF-MMI model"):
        sstream.train_model(tone_model, [(tone_corpus, "frames")], overrides={"criterion.kind": "lfmmi"}, **options)
