import os
import signal
import sys
from functools import partial

import numpy as np
import pytest
import torch

import sstream
from shard_tools.errors import InputError
from sstream.steps import annotate as step
from tests.support.corpora import waveforms
from tests.support.faults import layer_files


def annotate(corpus, function, layer="mine", **options):
    return sstream.annotate(corpus, function, layer=layer, workers=0, **options)


def each(result):
    return lambda utterances, _: [result(int(utterance.id[-3:])) for utterance in utterances]


def loudness(utterances, waveforms):
    return [{"db": 10 * np.log10(np.mean(waveform**2)), "samples": len(waveform)} for waveform in waveforms]


def test_each_utterance_gets_the_result_for_its_own_waveform(tone_corpus):
    def checked(utterances, waveforms):
        assert all(waveform.dtype == np.float32 for waveform in waveforms)
        assert [each.seconds for each in utterances] == sorted(each.seconds for each in utterances)
        return loudness(utterances, waveforms)

    wanted = waveforms(tone_corpus, 16000)
    rows = list(annotate(tone_corpus, checked, batch_seconds=2).rows())
    assert rows == [
        {"id": key, "status": "ok", "failure": None, **result}
        for key, result in zip(wanted, loudness(None, wanted.values()), strict=True)
    ]


def test_values_of_every_ordinary_kind_read_back(tone_corpus):
    def result(n):
        late = {"late": [f"word {n}"] if n > 8 else None, "list": [n] * (n // 5), "mixed": 0.5 if n == 1 else n}
        arrays = {"vector": np.full(2, n, np.float32), "matrix": torch.full((1, 2), n), "flag": np.bool_(n % 2)}
        return {"words": n, 'a.b "c"': b"\xff" * n, "nested": {"x": np.float32(n), "y": ["a"]}, **late, **arrays}

    layer = annotate(tone_corpus, each(result))
    wanted = [{name: step._plain(value) for name, value in result(n).items()} for n in range(12)]
    wanted = [{"status": "ok", "failure": None, **row, "vector": row["vector"].tolist()} for row in wanted]
    assert [row | {"id": 0} for row in layer.rows()] == [row | {"id": 0} for row in wanted]
    assert sstream.query(tone_corpus, "SELECT mine FROM utterances")["mine"].to_pylist() == wanted


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        ({"x": 1}, {"x": 0.5}, "0.5 in the column 'x'"),
        ({"x": 1.5}, {"x": "loud"}, "'loud' in the column 'x'"),
        ({"x": 1.5}, {"x": True}, "True in the column 'x'"),
        ({"x": b"a"}, {"x": "a"}, "'a' in the column 'x'"),
        ({"x": [1]}, {"x": ["a"]}, "in the column 'x'"),
        ({"x": {"a": 1}}, {"x": {"b": 1}}, "in the column 'x'"),
        ({"x": 1}, {"x": object()}, "in the column 'x'"),
        ({"x": 1}, {"x": 1, "y": 2}, "the column 'y'"),
        ({"x": 1}, {"status": 1}, "the column 'status'"),
        ({"x": 1}, 7, "must be a dict"),
    ],
)
def test_a_mismatch_names_the_utterance_and_the_column(tone_corpus, first, later, message):
    with pytest.raises(InputError, match=f"'test006'.*{message}"):
        annotate(tone_corpus, each(lambda n: later if n == 6 else first))
    layer = sstream.Layer(tone_corpus, "mine")
    assert [layer.find_commit(shard) is not None for shard in tone_corpus.shards] == [True, False, False]


def test_a_mismatch_inside_the_first_shard_is_named_too(tone_corpus):
    with pytest.raises(InputError, match=r"'test002' has 'a' in the column 'x'"):
        annotate(tone_corpus, each(lambda n: {"x": [None, 1, "a", 2][n]}))


@pytest.mark.parametrize("returned", [None, [], {"x": [1, 2, 3, 4]}])
def test_a_function_must_return_a_result_for_each_utterance(tone_corpus, returned):
    with pytest.raises(InputError, match="a dict for each utterance"):
        annotate(tone_corpus, lambda *_: returned)


def test_an_utterance_that_raises_is_isolated_from_its_batch(tone_corpus, capsys):
    def fragile(utterances, waveforms):
        for waveform in waveforms:
            waveform *= 2
        if any(each.id <= "test003" or each.id == "test006" for each in utterances):
            raise ValueError("too odd")
        return [{"peak": waveform.max()} for waveform in waveforms]

    rows = {row["id"]: row for row in annotate(tone_corpus, fragile).rows("id", "status", "failure", "peak")}
    for number, (key, waveform) in enumerate(waveforms(tone_corpus, 16000).items()):
        if number in (0, 1, 2, 3, 6):
            assert (rows[key]["status"], rows[key]["peak"]) == ("failed", None)
            assert "in fragile" in rows[key]["failure"] and rows[key]["failure"].endswith("ValueError: too odd")
        else:
            assert (rows[key]["status"], rows[key]["peak"]) == ("ok", 2 * waveform.max())
    assert "raised on 5 utterances" in capsys.readouterr().err
    assert sstream.query(tone_corpus, "SELECT count(mine.peak) AS n FROM utterances").to_pylist() == [{"n": 7}]


@pytest.mark.parametrize("patience", [6, 500])
def test_a_function_that_always_raises_is_an_error_and_can_be_mended(tone_corpus, patience, monkeypatch):
    monkeypatch.setattr(step, "_FAILURES_TO_GIVE_UP", patience)
    with pytest.raises(InputError, match=r"(?s)raised on (every|each of its first 6).*ZeroDivisionError"):
        annotate(tone_corpus, lambda *_: 1 / 0)
    assert annotate(tone_corpus, loudness).totals()["statuses"] == {"ok": 12}


def test_a_rerun_does_only_the_missing_shards_and_never_mixes_two_functions(tone_corpus):
    seen = []

    def scaled(factor, utterances, waveforms):
        seen.extend(each.id for each in utterances)
        return [{"x": factor} for _ in utterances]

    layer = annotate(tone_corpus, partial(scaled, 1))
    (layer.location / "commits/000001.json").delete()
    (layer.location / "notes.txt").write(b"mine")
    seen.clear()
    annotate(tone_corpus, partial(scaled, 1))
    assert sorted(seen) == ["test004", "test005", "test006", "test007"]
    for other in partial(scaled, 2), loudness:
        with pytest.raises(InputError, match="overwrite=True"):
            annotate(tone_corpus, other)
    (layer.location / "commits/000002.json").delete()
    continued = annotate(tone_corpus, partial(scaled, 2), version=layer.settings["function"])
    assert [row["x"] for row in continued.rows("x")] == [1] * 8 + [2] * 4
    assert annotate(tone_corpus, loudness, overwrite=True).schema().names[3:] == ["db", "samples"]
    assert (layer.location / "notes.txt").read() == b"mine"


def test_overwrite_never_deletes_a_layer_of_another_kind(tone_corpus, tmp_path):
    (tmp_path / "words.ctm").write_text("test000 1 0.1 0.1 ab 0.9\n")
    folder = sstream.import_ctm(tone_corpus, tmp_path / "words.ctm", layer="mine").location.path
    before = layer_files(folder)
    with pytest.raises(InputError, match="kind"):
        annotate(tone_corpus, loudness, overwrite=True)
    assert layer_files(folder) == before


def test_a_class_is_made_once_on_each_actor_and_dead_actors_lose_nothing(tone_corpus, tmp_path, monkeypatch):
    (tmp_path / "users_module.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "users_module", raising=False)
    from users_module import double

    class Measure:
        def __init__(self, folder):
            (folder / f"made-{os.getpid()}").touch(exist_ok=False)
            self.marker = folder / "struck"

        def __call__(self, utterances, waveforms):
            ids = {each.id for each in utterances}
            if "test009" in ids or ("test001" in ids and not self.marker.exists()):
                self.marker.touch() if "test001" in ids else None
                os.kill(os.getpid(), signal.SIGKILL)
            return [{"twice": double(each.seconds), "pid": os.getpid()} for each in utterances]

    rows = list(sstream.annotate(tone_corpus, partial(Measure, tmp_path), layer="mine", workers=2).rows())
    assert [row["twice"] for row in rows] == [None if u.id == "test009" else 2 * u.seconds for u in tone_corpus]
    assert rows[9]["status"] == "crashed" and (tmp_path / "struck").exists()
    assert not (tmp_path / f"made-{os.getpid()}").exists()


def test_from_a_bucket_into_a_bucket(proxy, tone_data, tone_corpus):
    remote = sstream.pack(tone_data / "test", "s3://bucket/corpus", shard_size=4)
    wanted = list(annotate(tone_corpus, loudness).rows())
    assert list(annotate("s3://bucket/corpus", loudness).rows()) == wanted
    assert list(annotate(remote, each(lambda n: {"n": n}), overwrite=True).rows("n")) == [{"n": n} for n in range(12)]
