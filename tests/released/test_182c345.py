"""What the release 182c345 stored still opens and means the same."""

import json
import shutil
from pathlib import Path

import huggingface_hub.constants
import numpy as np
import pytest
import safetensors.torch
import soundfile
import torch

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.storage import locate
from shard_tools.verify import open_layers, shard_faults
from sstream.features.augment import AugmentSettings
from sstream.models.folder import read_model
from sstream.train.checkpoint import load_checkpoint
from sstream.train.ctc import CtcObjective
from sstream.train.finetuning import FinetuneSettings
from tests.released.streams import SECOND_STREAMS, assert_same_batches, make_stream
from tests.released.write_182c345 import FINETUNING, layers_of_words, rows, write_calls, write_layers
from tests.support import tones

RELEASE = Path(__file__).parent / "182c345"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
SIDES = [(f"{call}-{letter}", call, channel) for call in ("one", "two") for channel, letter in enumerate("AB")]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the release's files. No hub has its pretrained models, so they must come from the copy."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    return shutil.copytree(RELEASE, tmp_path / "release")


@pytest.mark.parametrize(("name", "count"), [("tones", 6), ("spoken", 1)])
def test_a_corpus_of_calls_opens_whole_with_each_side_on_its_channel(name, count):
    corpus = sstream.Corpus.open(RELEASE / name)
    layers, faults = open_layers(corpus, [])
    assert len(layers) == count
    assert faults + [fault for shard in corpus.shards for fault in shard_faults(corpus, shard, layers)] == []
    assert [(each.id, each.recording, each.channel) for each in corpus] == SIDES
    for shard in corpus.shards:
        for side in corpus.utterances(shard):
            call, rate = soundfile.read(RELEASE / "sources" / name / f"{side.recording}.flac")
            assert read_waveform(corpus.audio(shard, side), rate) == pytest.approx(call[:, side.channel], abs=1e-4)


def test_layers_have_their_words_and_are_scored_and_exported_by_side(tmp_path):
    assert {name: rows(layer) for name, layer in layers_of_words(RELEASE)} == EXPECTED["rows"]
    assert sstream.score(RELEASE / "spoken", layer="whisper").wer == 0
    sstream.export(RELEASE / "spoken", tmp_path / "words.ctm", layer="whisper", format="ctm")
    lines = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    assert [" ".join(line[:2]) for line in lines] == 3 * ["one 1"] + 3 * ["one 2"] + 3 * ["two 1"]


def test_another_call_is_appended_and_the_old_ones_stay(stored):
    rng = np.random.default_rng(0)
    source = write_calls(stored / "more", {"three": ["ab c", "bed"]}, lambda text: tones.say(text.split(), rng))
    corpus = sstream.pack(source, stored / "tones", append=True)
    assert corpus.shards[:2] == sstream.Corpus.open(RELEASE / "tones").shards
    assert [each.id for each in corpus][4:] == ["three-A", "three-B"]


@pytest.mark.parametrize("shard", [0, 1])
def test_models_finish_half_done_layers_with_the_same_words(stored, shard):
    for commit in stored.glob(f"*/layers/**/commits/00000{shard}.json"):
        commit.unlink()
    write_layers(stored)
    for name, layer in layers_of_words(stored):
        # This Whisper's attention is random, so its times depend on the processor's rounding. Its confidences depend
        # on where the voice activity detector puts the edges of the speech.
        times, tolerance = ((), 0.05) if name == "whisper" else (("word_starts", "word_ends"), 0.02)
        for found, row in zip(rows(layer), EXPECTED["rows"][name], strict=True):
            for key in "status", "words", *times:
                assert found[key] == row[key], name
            assert found["word_confidences"] == pytest.approx(row["word_confidences"], abs=tolerance), name


@pytest.mark.parametrize(("model", "call", "row"), [("encoder", "one", 1), ("subwords", "two", 3)])
def test_our_own_models_transcribe_a_side_of_a_call(model, call, row):
    file = RELEASE / f"sources/tones/{call}.flac"
    [text] = sstream.transcribe(RELEASE / "models" / model, file, channel=1)
    assert text.split() == EXPECTED["rows"][model][row]["words"]


@pytest.mark.parametrize("name", SECOND_STREAMS)
def test_streams_give_the_same_batches_and_resume_from_a_stored_state(name):
    assert_same_batches(make_stream(RELEASE, SECOND_STREAMS[name]), EXPECTED["batches"][name])
    stream = make_stream(RELEASE, SECOND_STREAMS[name])
    stream.load_state_dict(EXPECTED["states"][name])
    assert_same_batches(stream, EXPECTED["batches"][name][1:])


def test_the_checkpoint_of_a_fine_tuning_holds_the_updates_that_its_model_got():
    """The updates are added a second time here, so they must move each matrix as far again."""
    model, start = read_model(RELEASE / "models/finetuned"), RELEASE / "models/ctc-graph"
    objective = CtcObjective(
        model, FinetuneSettings(rank=FINETUNING["finetune.rank"]), AugmentSettings(), torch.device("cpu")
    )
    optimizer = torch.optim.AdamW([each for each in objective.parameters() if each.requires_grad])
    assert len(load_checkpoint(locate(RELEASE / "checkpoint.safetensors"), objective, optimizer)["history"]) == 2
    before, once = (
        safetensors.torch.load_file(each / "model.safetensors") for each in (start, RELEASE / "models/finetuned")
    )
    name = "wav2vec2.encoder.layers.0.attention.v_proj.weight"
    assert (once[name] - before[name]).abs().max() > 1e-2
    torch.testing.assert_close(objective.merged().state_dict()[name] - once[name], once[name] - before[name])


@pytest.mark.parametrize("run", ["encoder", "finetuned"])
def test_the_results_give_a_report(stored, run):
    wer = json.loads((stored / "runs" / run / "results.json").read_text())["wer"]
    assert f"{wer['seed']['dev']:.1f}%" in Path(sstream.write_report(stored / "runs" / run)).read_text()
