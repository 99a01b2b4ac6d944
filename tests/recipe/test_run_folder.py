"""A training command replaces nothing but its own earlier results."""

import shutil

import pytest

import sstream
from sstream import InputError
from tests.support import tones

HERE = sstream.Cluster(0)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def run(tone_run, tmp_path):
    return shutil.copytree(tone_run, tmp_path / "run", symlinks=True)


def test_a_seed_in_the_folder_of_a_run_keeps_its_later_models(tone_data, run, capsys):
    (run / "models/final/notes.txt").write_text("This one is in production.")
    (run / "layers/mine").symlink_to(tone_data)
    files = {"transcribed": "transcribed", "dev": "dev", "lexicon": "lexicon.txt", "lm": "lm.arpa"}
    options = {key: tone_data / name for key, name in files.items()} | {"overrides": tones.QUICK, "cluster": HERE}
    before, final = contents(run), contents(run / "models/final")
    with pytest.raises(InputError, match="holds a run of selftrain"):
        sstream.train_seed(out=run, **options)
    assert contents(run) == before
    sstream.train_seed(out=run, overwrite=True, **options)
    assert contents(run / "models/final") == final and (run / "layers/mine").is_symlink()
    assert "final is from an earlier run" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["results.json", "report.html", "analysis.json", "models/seed/network.safetensors"])
def test_a_users_file_in_the_place_of_a_result_is_refused(tone_data, tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text('{"wer": 3}')
    with pytest.raises(InputError, match="--overwrite"):
        tones.selftrain(tone_data, tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b'{"wer": 3}'}


def test_a_teacher_is_not_replaced_by_its_student(tone_data, run):
    with pytest.raises(InputError, match="is an input"):
        tones.selftrain(tone_data, run, teacher=run / "models/final", overwrite=True)


def test_train_writes_over_neither_its_model_nor_another(labelled, run):
    before = contents(run / "models")
    for out, message in ("final", "is an input"), ("seed", "already holds a model"):
        with pytest.raises(InputError, match=message):
            sstream.train_model(run / "models/final", [(labelled, "aligned")], out=run / "models" / out, overwrite=True)
    assert contents(run / "models") == before
