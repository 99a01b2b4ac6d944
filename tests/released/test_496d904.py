"""What the release 496d904 stored still opens and means the same."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.storage import locate
from shard_tools.verify import open_layers, shard_faults
from sstream.models.folder import read_model
from sstream.train.checkpoint import load_checkpoint
from sstream.train.objectives import CrossEntropy
from sstream.train.optimizers import make_optimizer
from sstream.train.settings import TrainSettings
from tests.released.streams import FIRST_STREAMS, assert_same_batches, make_stream
from tests.released.write_496d904 import write_layers

RELEASE = Path(__file__).parent / "496d904"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
HERE = sstream.Cluster(0)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(RELEASE, tmp_path / "release")


def words(corpus, layer):
    return list(sstream.Layer.open(corpus, layer).rows("words", "word_starts", "word_ends"))


def test_the_corpus_its_subset_and_its_layers_open_whole():
    corpus = sstream.Corpus.open(RELEASE / "corpus")
    layers, faults = open_layers(corpus, [])
    assert len(layers) == 11
    assert faults + [fault for shard in corpus.shards for fault in shard_faults(corpus, shard, layers)] == []
    for name, rows in EXPECTED["words"].items():
        assert words(corpus, name) == rows
        assert words(sstream.Corpus.open(RELEASE / "subset"), name) == rows[1:3]
        assert sstream.score(corpus, layer=name).wer < 10


@pytest.mark.parametrize(("model", "prefix"), [("frame", ""), ("lfmmi", "lfmmi-")])
def test_models_give_the_same_words_and_train_on(stored, tmp_path, model, prefix):
    corpus, folder = sstream.Corpus.open(stored / "corpus"), stored / "models" / model
    sstream.decode(folder, corpus, layer="again", beam=15, cluster=HERE)
    assert words(corpus, "again") == EXPECTED["words"][f"{prefix}decoded"]
    first = corpus.utterances(corpus.shards[0])[0]
    (tmp_path / "a.flac").write_bytes(corpus.audio(corpus.shards[0], first))
    assert soundfile.info(tmp_path / "a.flac").duration > 1
    assert sstream.transcribe(folder, tmp_path / "a.flac") == [first.text]
    data = [(corpus, f"{prefix}aligned")]
    assert sstream.train_model(folder, data, out=tmp_path / "new", retune=True, dev=corpus, cluster=HERE) < 10


def test_half_done_layers_are_finished_with_the_same_words(stored):
    """This also rescores with the stored neural language model."""
    for commit in stored.glob("corpus/layers/**/commits/000001.json"):
        commit.unlink()
    corpus = sstream.Corpus.open(stored / "corpus")
    write_layers(corpus, stored)
    for name, rows in EXPECTED["words"].items():
        # A combination's times are rounded means, so one that lies half-way between frames depends on the processor.
        slack = 1 if name == "combined" else 0
        for found, row in zip(words(corpus, name), rows, strict=True):
            assert found["words"] == row["words"]
            assert all(found[key] == pytest.approx(row[key], abs=slack) for key in ("word_starts", "word_ends"))
    for name in "rescored", "more":
        new, old = (sstream.Layer.open(sstream.Corpus.open(f / "corpus"), name) for f in (stored, RELEASE))
        for ours, theirs in zip(new.rows("word_confidences"), old.rows("word_confidences"), strict=True):
            np.testing.assert_allclose(ours["word_confidences"], theirs["word_confidences"], atol=0.02)


@pytest.mark.parametrize("name", FIRST_STREAMS)
def test_streams_give_the_same_batches_and_resume_from_a_stored_state(name):
    assert_same_batches(make_stream(RELEASE, FIRST_STREAMS[name]), EXPECTED["batches"][name])
    stream = make_stream(RELEASE, FIRST_STREAMS[name])
    stream.load_state_dict(EXPECTED["states"][name])
    assert_same_batches(stream, EXPECTED["batches"][name][1:])


@pytest.mark.parametrize("kind", ["adamw", "muon"])
def test_the_checkpoint_restores_a_network_and_its_optimiser(kind):
    objective = CrossEntropy(read_model(RELEASE / "models/frame").network)
    before, optimizer = (
        objective.network.output.weight.clone(),
        make_optimizer(objective, TrainSettings(optimizer=kind)),
    )
    record = load_checkpoint(locate(RELEASE / "checkpoint.safetensors"), objective, optimizer)
    assert [epoch["loss"] for epoch in record["history"]] == [
        epoch["loss"] for epoch in json.loads((RELEASE / "run/results.json").read_text())["curves"]["seed"]
    ]
    assert len(optimizer.state) == len(list(objective.parameters()))
    assert not before.equal(objective.network.output.weight)
    first_layer = objective.network.hidden[0].linear.weight
    restored = first_layer.clone()
    first_layer.grad = 0 * restored
    optimizer.step()
    assert (first_layer - restored).abs().max() > 1e-4  # The momentum has moved it.


def test_the_results_give_a_report(stored):
    wer = json.loads((stored / "run/results.json").read_text())["wer"]
    assert f"{wer['final']['test']:.1f}%" in Path(sstream.write_report(stored / "run")).read_text()
