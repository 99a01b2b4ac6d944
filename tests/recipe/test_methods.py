"""Each method through the whole recipe, by a change of settings."""

import json
import re
import shutil

import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import locate
from sstream.cli.main import main
from sstream.extraction.adapt import Adapter, model_features
from sstream.extraction.unknown_speakers import with_unknown_speakers
from sstream.features.frontend import Speaker
from sstream.features.frontends import frontend_for
from sstream.models.folder import read_model
from sstream.stream.feature_layer import ShardFeatures
from tests.support import tones

HERE = sstream.Cluster(0)
SIGMOID = {"network.kind": "feedforward", "network.activation": "sigmoid", "network.splice": 2, "network.dropout": 0}
HALVING = {"train.seed": {"schedule": "halving", "optimizer": "sgd", "momentum": 0, "learning_rate": 1.0}}
ROWS = {
    "sentences": {"selection.unit": "sentence", "selection.top_percent": 70, "selection.exponent": 2},
    "frames": {"selection.lattice_scale": 0.3, "selection.threshold": 0.5, "selection.transcribed_repeats": 2},
    "soft targets": {"selection.soft_targets": True},
    "phone": {"selection.confidence": "phone", "selection.exponent": 1},
    "calibrated": {"selection.confidence": "calibrated_word", "selection.exponent": 1},
    "oracle": {"selection.confidence": "oracle_state", "selection.exponent": 1},
    "two outputs": {
        "train.initial.two_outputs": True,
        "train.retune.new_output": True,
        "train.retune.epochs": 8,
        "train.retune.learning_rate": 0.01,
    },
    "combination": {"combine.model": "gmm", "selection.top_percent": 60},
    "warm start": {"warm_start": True},
    "state loss": {"criterion.kind": "state"},
    "nce": {"criterion.kind": "nce"},
    "thesis": {**SIGMOID, **HALVING, "pretrain.data": "all", "pretrain.epochs": 1, "realignments": 1, "rounds": 0},
}


@pytest.fixture(scope="module")
def run(tone_run, tmp_path_factory):
    return shutil.copytree(tone_run, tmp_path_factory.mktemp("sweeps") / "run", symlinks=True)


def networks(run):
    return {path.read_bytes() for path in run.glob("stages/train-*/network.safetensors")}


@pytest.mark.parametrize("name", ROWS)
def test_a_method_trains_another_network_that_works(run, name):
    """The seed already has no errors here, so the curves must show that the new network learned, and from what."""
    before, stages = networks(run), set(run.glob("stages/train-*"))
    [row] = sstream.sweep(run, rows={name: ROWS[name]}, cluster=HERE)
    assert networks(run) > before
    assert name != "combination" or any(run.glob("stages/align-combined-*"))
    assert all(wer["test"] < 15 for wer in row["wer"].values())
    new = set(run.glob("stages/train-*")) - stages
    [stage] = [each for each in new if ("train-seed-realigned" if name == "thesis" else "train-initial") in each.name]
    first, *_, last = json.loads((stage / "curve.json").read_text())["epochs"]
    assert last["loss"] < 0.95 * first["loss"] and last["accuracy"] > max(first["accuracy"], 0.5)
    if name not in ("thesis", "state loss"):  # These count other frames than the seed of the run.
        seed = json.loads((run / "results.json").read_text())["curves"]["seed"]
        assert last["weight"] > 1.3 * seed[0]["weight"]


def test_a_sweep_decodes_nothing_again_and_prints_one_table(run, capsys):
    decoded, results = set(run.glob("stages/decode-*")), (run / "results.json").read_text()
    with pytest.raises(SystemExit):
        main(["sweep", str(run), "--grid=selection.unit=word,frame", "--grid=selection.top_percent=60", "--workers=0"])
    lines = capsys.readouterr().out.splitlines()
    assert re.fullmatch(r"settings +seed dev .* final test", lines[0])
    assert [line.split()[:2] for line in lines[2:]] == [
        [f"selection.unit={unit}", "selection.top_percent=60"] for unit in ("word", "frame")
    ]
    assert (set(run.glob("stages/decode-*")), (run / "results.json").read_text()) == (decoded, results)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"selection.confidence": "lucky"}, "there is no confidence 'lucky'"),
        ({"selection.confidence": "state", "selection.unit": "word"}, "so the unit cannot be word"),
        ({"pretrain.data": "all"}, "needs network.kind=feedforward"),
        ({"features.transform": "lda", "features.kind": "fbank"}, "a transform needs the kind mfcc"),
        ({"combine.model": "nowhere"}, "is not a model"),
    ],
)
def test_a_faulty_row_is_refused_before_any_is_run(run, change, message):
    before = set(run.glob("stages/*"))
    with pytest.raises(InputError, match=message):
        sstream.sweep(run, rows={"good": {"selection.top_percent": 33}, "bad": change}, cluster=HERE)
    assert set(run.glob("stages/*")) == before


@pytest.fixture(scope="module")
def adapted(tone_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("adapted")
    features = {"kind": "plp", "bins": 23, "pitch": True, "transform": "fmllr"}
    results = tones.selftrain(
        tone_data, out, {"features": features, "rounds": 0, "gmm.pronunciation_probabilities": True}
    )
    assert results["wer"]["seed"]["test"] < 15
    return out / "models/seed"


def test_speaker_transforms_depend_on_neither_shards_nor_transcripts(adapted, tone_data, tmp_path):
    bare = shutil.copytree(tone_data / "test", tmp_path / "bare")
    (bare / "text").unlink()
    found = []
    for source, size in (tone_data / "test", 100), (bare, 2):
        corpus = sstream.pack(source, tmp_path / str(size), shard_size=size)
        layer = sstream.extract_features(corpus, layer="adapted", model=adapted, cache=size == 2, cluster=HERE)
        found.append(
            np.concatenate([ShardFeatures(layer, shard)[n] for shard in corpus.shards for n in range(shard.utterances)])
        )
    assert found[0].shape[1] == read_model(adapted).frontend.dimension == 40
    np.testing.assert_allclose(*found, atol=0.02)
    texts = sstream.transcribe(adapted, [bare / f"{n}.wav" for n in range(6)], one_speaker=True)
    assert sum(text == u.text for text, u in zip(texts, sstream.Corpus.open(tmp_path / "100"), strict=False)) >= 5


def test_every_second_utterance_has_the_features_that_transcribe_would_give_it(adapted, tone_corpus, tmp_path):
    model = read_model(adapted)
    known = model_features(locate(tmp_path / "adapted"), model, tone_corpus, HERE, cached=True)
    plain = Layer.open(tone_corpus, known.location / "plain")
    mixed = with_unknown_speakers(locate(tmp_path / "mixed"), model, plain, known, HERE)
    shard, frontend = tone_corpus.shards[0], frontend_for(model.features)
    np.testing.assert_array_equal(ShardFeatures(mixed, shard)[0], ShardFeatures(known, shard)[0])
    raw = frontend.extract(tone_corpus.audio(shard, tone_corpus.utterances(shard)[1])).rounded()
    normalized = frontend_for(model.features.plain).normalize(raw.matrix, Speaker(raw.statistics()))
    alone = frontend.normalize(raw.matrix, Speaker(raw.statistics(), Adapter(model).transform([normalized])))
    np.testing.assert_allclose(ShardFeatures(mixed, shard)[1], alone, atol=0.02)
    assert np.abs(ShardFeatures(known, shard)[1] - alone).max() > 0.2


def test_two_models_with_different_trees_combine_and_align(adapted, tone_model, tone_corpus):
    for name, model in ("first", tone_model), ("second", adapted):
        sstream.decode(model, tone_corpus, layer=name, cluster=HERE)
    words = sstream.combine(tone_corpus, layers=["first", "second"], out_layer="both", cluster=HERE)
    aligned = sstream.align(tone_model, tone_corpus, layer="aligned", words="both", cluster=HERE)
    assert sstream.score(tone_corpus, layer="both").wer < 10
    assert list(aligned.rows("words", "word_confidences")) == list(words.rows("words", "word_confidences"))


def test_confidences_are_added_to_a_layer_and_weight_a_stream(labelled, tone_model, tone_corpus, tmp_path):
    options = {"layer": "decoded", "out_layer": tmp_path / "more", "cluster": HERE}
    names = ["network", "calibrated_frame", "oracle_word"]
    with pytest.raises(InputError, match="need --truth"):
        sstream.add_confidences(tone_model, labelled, confidences=names, **options)
    layer = sstream.add_confidences(
        tone_model, labelled, confidences=names, dev=tone_corpus, truth="aligned", **options
    )
    rows = {row["id"]: row for row in layer.rows()}
    assert np.mean([c for row in rows.values() for c in row["oracle_word_confidences"]]) > 0.9
    assert 0.2 < np.mean([c for row in rows.values() for c in row["network_confidences"]]) < 1
    batch = next(iter(sstream.Stream(labelled, layer=layer, weighting=sstream.Weighting(unit="frame", exponent=1))))
    assert batch.weights[0, : batch.lengths[0]].tolist() == rows[batch.ids[0]]["calibrated_frame_confidences"]


def test_the_report_explains_the_run(tone_run):
    results, analysis = (json.loads((tone_run / f"{name}.json").read_text()) for name in ("results", "analysis"))
    for name, found in results["wer"].items():
        assert all(
            results["intervals"][name][role][0] <= wer <= results["intervals"][name][role][1]
            for role, wer in found.items()
        )
    for role, data in analysis["data"].items():
        assert sum(data["hours"].values()) == pytest.approx(results["corpora"][role]["hours"], abs=6e-4)
    assert analysis["confidences"]["word"].keys() == {
        "word",
        "sound",
        "sentence",
        "network",
        "network_sentence",
        "calibrated_word",
    }
    assert analysis["confidences"]["frame"].keys() == {"frame", "scaled_frame", "state", "phone", "calibrated_frame"}
    page = (tone_run / "report.html").read_text()
    assert page.count("<audio") - len(analysis["to_transcribe"]) == len(analysis["samples"]) > 0
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


def test_show_prints_words_confidences_and_the_mask(labelled, capsys):
    row = next(sstream.Layer.open(labelled, "decoded").rows())
    for threshold, bar in (1e-9, "█"), (1, "·"):
        with pytest.raises(SystemExit):
            main(
                [
                    "show",
                    str(labelled.location),
                    row["id"],
                    "--layer=decoded",
                    "--confidence=word",
                    f"--threshold={threshold}",
                ]
            )
        _, _, words, confidences, weights = capsys.readouterr().out.splitlines()
        assert words.split()[1:] == row["words"]
        assert confidences.split()[1:] == [f"{value:.2f}" for value in row["word_confidences"]]
        assert weights[words.index(f" {row['words'][np.argmin(row['word_confidences'])]} ") + 1] == bar
