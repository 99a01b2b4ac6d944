import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from tests.support import tones


@pytest.fixture
def call(tmp_path):
    rng = np.random.default_rng(0)
    speech = np.concatenate([np.resize(tones.say(words, rng), 16000) for words in (["cad"], ["fee"], ["ab"])])
    source = tones.write_directory(tmp_path / "data", {"call-A": ("s", None, speech)})
    (source / "segments").write_text("one call-A 0 2\ntwo call-A 2 4\nthree call-A 4 5\n")
    return sstream.pack(source, tmp_path / "corpus")


def test_words_go_to_the_utterances_that_they_lie_in(call, tmp_path, capsys):
    lines = (
        ";; made elsewhere\ncall A 2,5 0,3 fee 0,25\ncall-A 1 0.1 0.4 cad 0.9\ncall A 0.5 0.1 <sil>\ncall A 0.6 0.2 c\n"
    )
    (tmp_path / "ctm").write_bytes((lines + "call A 5.5 0.2 late 1\nother 1 0 1 ab 1\n").encode("utf-16"))
    layer = sstream.import_ctm(call, tmp_path / "ctm", layer="words")
    assert [list(row.values()) for row in layer.rows()] == [
        ["one", "ok", ["cad", "c"], [10, 60], [50, 80], [pytest.approx(0.9), 1]],
        ["two", "ok", ["fee"], [50], [80], [0.25]],
        ["three", "empty", None, None, None, None],
    ]
    notes = capsys.readouterr().err
    assert all(part in notes for part in ("not in the corpus: other", "1 words have no confidence", "1 of 4 words lie"))


@pytest.mark.parametrize(
    ("line", "message"),
    [("one 1 0 1", "line 1: expected"), ("one 1 0 1 ab -3.5", "line 1: a confidence must"), ("x 1 0 1 ab", "no word")],
)
def test_a_faulty_ctm_is_refused(call, tmp_path, line, message):
    (tmp_path / "ctm").write_text(line)
    with pytest.raises(InputError, match=message):
        sstream.import_ctm(call, tmp_path / "ctm", layer="words")


def test_an_exported_ctm_gives_the_same_targets_and_weights_once_aligned(labelled, tone_model, tmp_path):
    sstream.export(labelled, tmp_path / "ctm", layer="decoded", format="ctm")
    words = sstream.import_ctm(labelled, tmp_path / "ctm", layer=tmp_path / "words")
    aligned = sstream.align(
        tone_model, labelled, layer=tmp_path / "ali", words=words.location, cluster=sstream.Cluster(0)
    )
    weighting = sstream.Weighting(confidence="word", exponent=2)
    streams = (
        sstream.Stream(labelled, layer=layer, weighting=weighting, features="features")
        for layer in ("decoded", aligned, words)
    )
    decoded, ours, timed = (list(stream) for stream in streams)
    assert np.mean([(a.targets == b.targets).float().mean() for a, b in zip(decoded, ours, strict=True)]) > 0.97
    for a, b, c in zip(decoded, ours, timed, strict=True):
        assert (a.weights - b.weights).abs().mean() < 0.01
        assert (c.targets, (a.weights - c.weights).abs().max() < 0.001) == (None, True)
