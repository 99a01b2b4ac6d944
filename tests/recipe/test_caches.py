"""A cache is used when it holds the answer, and never when it does not."""

import json
import shutil
import subprocess
import sys
from typing import ClassVar

import pytest

import sstream
from shard_tools.errors import InputError
from sstream.models.folder import read_model
from sstream.recipe import stages
from sstream.search.settings import SearchSettings
from tests.support import tones

HERE = sstream.Cluster(0)
ADAPTED = {"features": {"kind": "mfcc", "bins": 23, "transform": "fmllr"}, "rounds": 0, "train.seed.epochs": 2}


def names(out):
    return {path.name for path in (out / "stages").iterdir()}


@pytest.mark.parametrize("family", ["frame", "lfmmi"])
def test_another_language_model_and_vocabulary_keep_the_seed_network(tone_data, tmp_path, family):
    settings = ADAPTED | {"criterion.kind": family, "sequence": {"criterion": "smbr", "epochs": 1}}
    tones.selftrain(tone_data, tmp_path, settings, lexicon=None, lm=None)
    before = names(tmp_path)
    (tmp_path / "more.txt").write_text("cad dab ab\nfed bed\n")
    tones.selftrain(tone_data, tmp_path, settings, lexicon=None, lm=None, lm_text=tmp_path / "more.txt")
    redone = {name.rsplit("-", 1)[0] for name in names(tmp_path) - before}
    assert {"graph", "evaluate"} <= redone <= {"graph", "evaluate", "lexicon", "adapt", "confidences"}
    assert "dab" in read_model(tmp_path / "models/seed").graph.words


def test_other_code_redoes_the_stages(tone_data, tone_run, tmp_path, monkeypatch, capsys):
    out = shutil.copytree(tone_run, tmp_path / "out", symlinks=True)
    before = names(out)
    tones.selftrain(tone_data, out)
    assert names(out) == before
    monkeypatch.setattr(stages, "code_version", lambda: "next")
    tones.selftrain(tone_data, out, {"rounds": 0})
    assert {"gmm", "train-seed"} <= {name.rsplit("-", 1)[0] for name in names(out) - before}
    assert "made by other code" in capsys.readouterr().err


def test_a_users_network_is_keyed_by_its_source_and_what_that_imports(tmp_path):
    (tmp_path / "net.py").write_text("import torch\nfrom sizes import WIDTH\nclass Net(torch.nn.Linear): pass\n")
    code = "from sstream.recipe.identity import *; print(identity(NetworkSettings(module='net:Net')))"
    keys = []
    for width in 8, 8, 16:
        (tmp_path / "sizes.py").write_text(f"WIDTH = {width}\n")
        keys.append(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    assert keys[0] == keys[1] != keys[2]


def test_a_new_setting_changes_no_identity_until_it_is_set(tone_model, tone_corpus, monkeypatch):
    layer = sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=HERE)
    (layer.location / "commits/000001.json").delete()
    before = read_model(tone_model).fingerprint

    class Next(SearchSettings):
        when_omitted: ClassVar = {"new": 5}
        new: int = 7

    monkeypatch.setattr("sstream.models.folder.SearchSettings", Next)
    model = read_model(tone_model)
    assert (model.search.new, model.fingerprint) == (5, before)
    assert len(list(sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=HERE).rows("id"))) == 12
    assert model.search.changed(new=6).identity() == model.search.identity() | {"new": 6}


@pytest.mark.parametrize(
    ("file", "change", "use"),
    [
        ("results.json", {"version": 2}, sstream.write_report),
        ("results.json", {"version": 2}, sstream.sweep),
        ("models/final/model.json", {"version": 99}, lambda out: read_model(out / "models/final")),
        ("models/final/model.json", {"search": {"new": 1}}, lambda out: read_model(out / "models/final")),
        ("models/final/model.json", {"recogniser": "new"}, lambda out: sstream.transcribe(out / "models/final", [])),
    ],
)
def test_a_file_from_a_newer_release_asks_for_an_upgrade(tone_run, tmp_path, file, change, use):
    out = shutil.copytree(tone_run, tmp_path / "out", ignore=shutil.ignore_patterns("stages", "layers"))
    (out / file).write_text(json.dumps(json.loads((out / file).read_text()) | change))
    with pytest.raises(InputError, match="upgrade sstream"):
        use(out)
