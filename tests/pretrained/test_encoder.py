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
from tests.support.pretrained import write_ctc_model

HERE = sstream.Cluster(0)
NOISE = np.random.default_rng(0).normal(0, 0.1, 16000 * 30).astype(np.float32)


@pytest.mark.parametrize(("architecture", "stable"), [("Wav2Vec2", False), ("Hubert", True), ("WavLM", False)])
def test_a_stored_encoder_gives_the_layer_that_transformers_does(architecture, stable, tmp_path):
    folder = write_ctc_model(tmp_path / "m", architecture, "Model", num_hidden_layers=3, do_stable_layer_norm=stable)
    samples = transformers.AutoFeatureExtractor.from_pretrained(folder)(
        NOISE[:8000], sampling_rate=16000, return_tensors="pt"
    )
    wanted = transformers.AutoModel.from_pretrained(folder)(**samples, output_hidden_states=True).hidden_states[2][0]
    stored = LayeredEncoder.from_tensors(
        LayeredEncoder.load(open_encoder(folder), Runtime("cpu")).to_tensors(2), Runtime("cpu")
    )
    assert stored.depth == 2
    assert stored(NOISE[:8000])[:, 1] == pytest.approx(torch.layer_norm(wanted, [16]).detach().numpy(), abs=0.02)


def test_whispers_encoder_runs_on_the_true_length_and_agrees_on_a_full_window():
    encoder = LayeredEncoder.load(open_encoder("hf:openai/whisper-tiny"), Runtime("cpu"))
    assert encoder(NOISE[:32000]).shape == (100, 4, 384)
    inputs = transformers.WhisperFeatureExtractor()(NOISE, sampling_rate=16000, return_tensors="pt").input_features
    with torch.no_grad():
        wanted = encoder._network(inputs).last_hidden_state[0].numpy()
        found = encoder._network.layer_norm(torch.from_numpy(encoder(NOISE, 4)[:, 0])).numpy()
    assert found == pytest.approx(wanted, abs=1e-2)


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
