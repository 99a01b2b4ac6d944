import shutil

import numpy as np
import pytest
import torch

import sstream
from shard_tools.errors import InputError
from sstream.models import inference
from sstream.models.folder import read_model
from sstream.models.model import Model
from tests.support import tones

HERE = sstream.Cluster(0)


def columns(layer):
    return list(layer.rows("status", "words", "word_confidences", "alignment"))


@pytest.fixture
def biased(tone_data, tmp_path):
    """A model that all but forbids "ab", and lacks "face"."""
    text = (tone_data / "lm.arpa").read_text().replace("-0.9031 ab", "-40 ab").replace("face", "<unk>")
    (tmp_path / "biased.arpa").write_text(text)
    return tmp_path / "biased.arpa"


def test_the_graphs_own_model_changes_nothing(tone_data, tone_model, tone_corpus):
    first = sstream.decode(tone_model, tone_corpus, layer="first", cluster=HERE)
    same = sstream.rescore(
        tone_model, tone_corpus, layer="first", lm=tone_data / "lm.arpa", out_layer="same", cluster=HERE
    )
    for before, after in zip(columns(first), columns(same), strict=True):
        assert after["alignment"] == before["alignment"]
        assert after["word_confidences"] == pytest.approx(before["word_confidences"], abs=0.02)


def test_rescoring_a_layer_equals_rescoring_while_decoding(
    tone_data, tone_model, tone_corpus, biased, tmp_path, capsys
):
    (tmp_path / "text").write_text("cad fee bed c\n" * 50)
    sstream.train_neural_lm(tmp_path / "text", tmp_path / "neural", width=16, lexicon=tone_data / "lexicon.txt")
    lms, wide = [biased, tmp_path / "neural"], {"beam": 40, "lattice_beam": 25, "cluster": HERE}
    first = sstream.decode(tone_model, tone_corpus, layer="first", **wide)
    later = sstream.rescore(tone_model, tone_corpus, layer="first", lm=lms, out_layer="later", cluster=HERE)
    assert "1 words are not in the rescoring language model, and count as <unk>: face" in capsys.readouterr().err
    assert columns(later) == columns(sstream.decode(tone_model, tone_corpus, layer="at once", rescore_lm=lms, **wide))
    before, after = ([word for row in columns(layer) for word in row["words"]] for layer in (first, later))
    assert after.count("ab") < before.count("ab")
    assert "face" in after
    with pytest.raises(InputError, match="rescored already"):
        sstream.rescore(tone_model, tone_corpus, layer="later", lm=biased, out_layer="again", cluster=HERE)
    with pytest.raises(InputError, match="is an input"):
        sstream.rescore(tone_model, tone_corpus, layer="first", lm=biased, out_layer="first", cluster=HERE)


def test_selftrain_from_audio_and_text_alone(tone_data, tmp_path):
    results = tones.selftrain(tone_data, tmp_path, lexicon=None, lm=None, rescore_lm=tone_data / "lm.arpa")
    model = read_model(tmp_path / "models/final")
    assert model.lexicon.entries["cad"][0].phones == ("c", "a", "d")
    assert model.has(Model.rescoring_lm)
    assert results["wer"]["final"]["test"] < 30
    assert (
        f"without it, the final model has {results['wer_without_rescoring']['test']:.1f}%"
        in (tmp_path / "report.html").read_text()
    )


def test_bfloat16_is_kept_only_where_dev_holds(tone_data, tone_run, tmp_path, monkeypatch):
    monkeypatch.setattr(inference, "has_bfloat16", lambda device: True)
    network = read_model(tone_run / "models/final").network
    features = [np.random.default_rng(0).normal(size=(50, 40)).astype(np.float32)]
    [full], [half] = (
        inference.Scorer(network, torch.device("cpu"), kind)(features) for kind in ("float32", "bfloat16")
    )
    assert 0 < np.abs(full - half).mean() < 0.05

    score = inference.Scorer.__call__

    def spoiled(self, utterances):
        return [matrix[::-1] if self._dtype == torch.bfloat16 else matrix for matrix in score(self, utterances)]

    for name, call, kept in ("sound", score, True), ("spoiled", spoiled, False):
        monkeypatch.setattr(inference.Scorer, "__call__", call)
        out = shutil.copytree(tone_run, tmp_path / name, ignore=shutil.ignore_patterns("evaluate-*", "layers"))
        files = {key: tone_data / key for key in ("transcribed", "dev")}
        files |= {"lexicon": tone_data / "lexicon.txt", "lm": tone_data / "lm.arpa"}
        sstream.train_seed(**files, out=out, overrides=tones.QUICK, overwrite=True, cluster=HERE)
        assert read_model(out / "models/seed").bfloat16 == kept
