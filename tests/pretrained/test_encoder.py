import json
import shutil

import numpy as np
import pytest
import torch
import transformers

import sstream
from sstream import InputError
from sstream.extraction.encoder_layer import Moments, good_layer
from sstream.models.folder import read_model
from sstream.pretrained.encoder import LayeredEncoder
from sstream.pretrained.files import open_encoder
from sstream.runner.runtime import Runtime
from tests.support import tones
from tests.support.architectures import write_architecture
from tests.support.pretrained import write_ctc_model

HERE = sstream.Cluster(0)
NOISE = np.random.default_rng(0).normal(0, 0.1, 16000 * 30).astype(np.float32)


def write_encoder(folder, kind):
    if kind in ("Wav2Vec2Bert", "Parakeet"):
        return write_architecture(folder, kind, num_hidden_layers=3)
    return write_ctc_model(folder, kind, "Model", num_hidden_layers=3, do_stable_layer_norm=kind == "Hubert")


KINDS = ["Wav2Vec2", "Hubert", "WavLM", "Data2VecAudio", "Wav2Vec2Bert", "Parakeet"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_encoder_gives_the_layer_that_transformers_does(kind, tmp_path):
    folder, audio = write_encoder(tmp_path / "m", kind), NOISE[:32080]
    inputs = transformers.AutoFeatureExtractor.from_pretrained(folder)(audio, sampling_rate=16000, return_tensors="pt")
    network = transformers.AutoModel.from_pretrained(folder)
    network = network.encoder if kind == "Parakeet" else network
    wanted = network(**inputs, output_hidden_states=True).hidden_states[2][0].detach().numpy()
    encoder = LayeredEncoder.load(open_encoder(folder)).keep_layers(2)
    stored = LayeredEncoder.from_tensors(encoder.to_tensors()).placed(Runtime("cpu", "float32"))
    found = encoder(audio)[:: encoder.repeats, 1]
    assert stored.depth == 2 and stored.repeats == (4 if kind == "Parakeet" else 1)
    assert len(found) in (len(wanted), len(wanted) - 1)  # The library's last frame can be padding.
    assert found[:20] == pytest.approx(wanted[:20], abs=1e-3)
    assert stored(audio) == pytest.approx(encoder(audio), abs=0.15)  # It is stored in half precision.


@pytest.mark.parametrize("kind", KINDS)
def test_upper_layers_continue_from_the_lower_ones_whatever_the_padding(kind, tmp_path):
    encoder = LayeredEncoder.load(open_encoder(write_encoder(tmp_path / "m", kind)))
    rows = [torch.from_numpy(encoder(NOISE[:samples])) for samples in (24000, 9000)]
    lower = torch.nn.utils.rnn.pad_sequence([row[:, 0] for row in rows], batch_first=True, padding_value=9.0)
    upper = encoder.upper_layers(lower, 1, torch.arange(lower.shape[1]) < torch.tensor([[len(row)] for row in rows]))
    for found, row in zip(upper, rows, strict=True):
        assert found[: len(row)].numpy() == pytest.approx(row[:, 2].numpy(), abs=1e-3)


def test_whispers_encoder_runs_on_the_true_length_and_agrees_on_a_full_window():
    encoder = LayeredEncoder.load(open_encoder("hf:openai/whisper-tiny"))
    assert encoder(NOISE[:32000]).shape == (100, 4, 384)
    inputs = transformers.WhisperFeatureExtractor()(NOISE, sampling_rate=16000, return_tensors="pt").input_features
    with torch.no_grad():
        wanted = encoder.network(inputs).last_hidden_state[0].numpy()
        found = encoder.network.layer_norm(torch.from_numpy(encoder(NOISE, 4)[:, 0])).numpy()
    assert found == pytest.approx(wanted, abs=1e-2)


@pytest.mark.parametrize("criterion", ["lfmmi", "frame"])
def test_upper_layers_learn_and_the_lower_ones_run_once(criterion, tone_data, tone_corpus, tmp_path, monkeypatch):
    monkeypatch.setattr("sstream.recipe.unfreezing.dev_wer", lambda *given: 0)  # Dev keeps every training.
    settings = {"criterion.kind": criterion, "features.bins": 24, "features.pitch": True, "features.encoder_layer": 2}
    settings |= {"unfreeze.layers": 1, "unfreeze.epochs": 2, "unfreeze.batch_frames": 800, "retune": False}
    settings |= {f"train.{stage}.batch_frames": 600 for stage in ("seed", "initial")}
    results = tones.selftrain(tone_data, tmp_path, settings, encoder="hf:openai/whisper-tiny", test=None)
    first, last = (epoch["loss"] for epoch in results["curves"]["seed-encoder"])
    assert last < first and "initial-encoder" in results["curves"]
    before = LayeredEncoder.load(open_encoder("hf:openai/whisper-tiny")).keep_layers(2).to_tensors().arrays
    after = read_model(tmp_path / "models/final").encoder.arrays
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert "network/layers.1.fc1.weight" in changed and all(".1." in name for name in changed)
    depths = [json.loads(file.read_text()) for file in (tmp_path / "stages").glob("features-*/layer.json")]
    assert sum('"encoder_layer": 1' in json.dumps(each) for each in depths) == 3  # one for each corpus
    # Outside the run, the model computes all its layers from the audio.
    sstream.decode(tmp_path / "models/final", tone_corpus, layer="decoded", cluster=HERE)
    assert sstream.score(tone_corpus, layer="decoded").wer < 25


def test_the_classifier_and_the_projection_follow_from_the_moments():
    rng = np.random.default_rng(0)
    phones = rng.integers(3, size=2000)
    frames = rng.normal(size=(2, 2000, 5)) * [3, 2, 1, 0.5, 0.1]
    frames[1, :, 4] += phones
    one_hot = np.eye(4)[phones]
    moments = Moments(one_hot.sum(axis=0), one_hot.T @ frames, frames.mT @ frames)
    weights, biases = moments.classifiers()
    accuracy = ((frames @ weights + biases[:, None]).argmax(axis=2) == phones).mean(axis=1)
    assert accuracy[0] < 0.4 and accuracy[1] > 0.99
    merged = moments.merged(np.array([1, 0, 1, 0]))
    assert merged.counts.tolist() == [(phones == 1).sum(), (phones != 1).sum()]
    assert merged.sums[1, 0] == pytest.approx(frames[1, phones == 1].sum(axis=0))

    # The direction that tells the classes apart comes first, although three others have more variance.
    found = moments.discriminants(1, 4)
    projected = (frames[1] - found["mean"]) @ found["projection"]
    assert np.cov(projected.T) == pytest.approx(np.eye(4), abs=0.05)
    assert abs(np.corrcoef(projected[:, 0], phones)[0, 1]) > 0.99
    # Three classes give only two discriminants. The rest keep the large variances, and drop the smallest.
    left_over = np.linalg.lstsq(projected, frames[1] - found["mean"])[1] / len(phones)
    assert left_over[0] < 0.5 * frames[1, :, 0].var()


@pytest.mark.parametrize(
    ("accuracies", "layer"),
    [([0.6, 0.87, 0.86], 3), ([0.6, 0.7, 0.87, 0.85, 0.7], 4), ([0.6, 0.87, 0.86, 0.85], 2), ([0.0], 1)],
)
def test_a_deeper_layer_that_is_about_as_good_is_taken_only_if_the_best_is_in_the_upper_half(accuracies, layer):
    assert good_layer(np.array(accuracies)) == layer


def test_a_model_on_an_encoder_is_trained_and_then_needs_only_its_own_folder(tone_data, tone_corpus, tmp_path, capsys):
    source = shutil.copytree(
        open_encoder("hf:openai/whisper-tiny").files["config.json"].folder.path, tmp_path / "whisper"
    )
    settings = {
        "criterion.kind": "lfmmi",
        "features.bins": 45,
        "features.pitch": True,
        "train.seed.batch_frames": 600,
        "train.initial.batch_frames": 600,
    }
    results = tones.selftrain(tone_data, tmp_path / "out", settings, encoder=source, test=None)
    assert "The features come from the encoder's layer" in capsys.readouterr().err
    assert results["wer"]["final"]["dev"] < 25
    shutil.rmtree(source)
    model = tmp_path / "out/models/final"
    assert json.loads((model / "model.json").read_text())["version"] == 2
    assert read_model(model).frontend.dimension == 48

    layer = sstream.decode(model, tone_corpus, layer="decoded", cluster=HERE)
    assert sstream.score(tone_corpus, layer="decoded").wer < 25
    first = layer.read(tone_corpus.shards[0], "words").table["words"][0].as_py()
    assert sstream.transcribe(model, tone_data / "test/0.wav") == [" ".join(first)]
    sstream.extract_features(tone_corpus, layer="encoded", model=model, cluster=HERE)
    batch = next(iter(sstream.Stream(tone_corpus, layer="decoded", features="encoded", subsample=3)))
    assert batch.features.shape[2] == 48 and batch.weights.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train.seed.augment.speeds": [0.9, 1.1]}, "speed"),
        ({"features.deltas": True}, "no deltas"),
        ({}, "type bert"),
    ],
)
def test_what_an_encoder_cannot_do_is_refused_before_any_work(tone_data, tmp_path, settings, message):
    (tmp_path / "config.json").write_text('{"model_type": "bert"}')
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(InputError, match=message):
        tones.selftrain(tone_data, tmp_path / "out", settings, encoder=tmp_path)
    assert not (tmp_path / "out").exists()
