import json

import pytest

from sstream.cli.main import main
from sstream.demo import speech


def test_a_miniature_demo_runs_and_says_that_it_is_synthetic(tmp_path, monkeypatch, capsys):
    for split, size in {"transcribed": (3, 12), "untranscribed": (3, 4), "dev": (1, 3), "test": (1, 3)}.items():
        monkeypatch.setitem(speech.SPLITS, split, size)
    settings = ["network.width=32", "train.seed.epochs=4", "train.initial.epochs=2"]
    settings += ["search.beam=6", "search.lattice_beam=1"]  # So weak a model makes huge lattices in wider beams.
    with pytest.raises(SystemExit) as ended:
        main(["demo", "--out", str(tmp_path), "--workers=0", *(f"--set={setting}" for setting in settings)])
    assert not ended.value.code
    assert "synthetic" in capsys.readouterr().out
    assert json.loads((tmp_path / "results.json").read_text())["statuses"]["transcribed"] == {"ok": 36}
    assert not (tmp_path / "synthetic/untranscribed/text").exists()
