"""A shortened recipe on real speech, through the command line and embedded Ray."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import sstream


def test_self_training_lowers_the_error_rate(shared, tmp_path):
    data = shared / "data" / "an4"
    command = [sys.executable, "-m", "sstream", "selftrain", "--out", tmp_path]
    command += [f"--{split}={data / split}" for split in ("transcribed", "untranscribed", "dev", "test")]
    command += ["--lexicon", data / "lang/lexicon.txt", "--lm", data / "lang/lm.arpa"]
    command += ["--config", Path(__file__).parents[2] / "conf/an4.yaml"]
    command += ["--set", "train.seed.epochs=10", "--set", "train.initial.epochs=3", "--set", "sequence.epochs=1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    wer = json.loads((tmp_path / "results.json").read_text())["wer"]
    assert wer["final"]["test"] < 20
    assert wer["final"]["test"] + wer["final"]["dev"] < wer["seed"]["test"] + wer["seed"]["dev"]
    assert f"{wer['final']['test']:.1f}%" in done.stdout


def test_the_true_defaults_run_through_with_only_the_passes_cut(shared, tmp_path):
    """AN4's untranscribed speech with its true text has enough words for LF-MMI, which is the usual default."""
    data, train = shared / "data" / "an4", tmp_path / "train"
    shutil.copytree(data / "untranscribed", train)
    train.chmod(0o755)
    shutil.copy(data / "untranscribed.oracle.text", train / "text")
    results = sstream.selftrain(
        transcribed=train,
        untranscribed=data / "transcribed",
        dev=data / "dev",
        lexicon=data / "lang/lexicon.txt",
        lm=data / "lang/lm.arpa",
        out=tmp_path / "out",
        overrides={
            "gmm.monophone_passes": 8,
            "gmm.triphone_passes": 3,
            "train.seed.epochs": 1,
            "train.initial.epochs": 1,
        },
    )
    assert (results["config"]["criterion"]["kind"], results["config"]["features"]["transform"]) == ("lfmmi", "fmllr")
    assert list(results["curves"]) == ["seed", "initial", "initial-round2"]
    seed, final = (results["wer"][name]["dev"] for name in ("seed", "final"))
    assert results["best"] == "final" and final < min(0.8 * seed, 30)
    assert results["curves"]["initial"][0]["weight"] > 1.05 * results["curves"]["seed"][0]["weight"]
