"""Converted models, run by their own example.py in a process that can import neither sstream nor torch."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

import sstream
from shard_tools.errors import InputError
from sstream.converting.features import KaldiFeatures, features_like
from sstream.converting.graph import without_words_on_epsilons
from sstream.features.frontend import Speaker
from sstream.features.frontends import frontend_for
from sstream.features.settings import FeatureSettings
from sstream.fst.fst import make_fst
from sstream.models.folder import read_model
from sstream.recipe.config.config import Config
from tests.support import tones
from tests.support.architectures import write_architecture, write_transducer
from tests.support.pretrained import write_ctc_model

WITHOUT_US = """import runpy, sys
sys.modules.update(dict.fromkeys(["sstream", "shard_tools", "torch", "transformers", "numba", "ray"]))
runpy.run_path(sys.argv.pop(1), run_name="__main__")"""
NOISE = np.random.default_rng(0).normal(0, 0.05, 20_123).astype(np.float32) * np.hanning(20_123).astype(np.float32)
NOISE *= 0.05 / NOISE.std()


def example(folder, *arguments):
    offline = os.environ | {"ORT_DISABLE_TELEMETRY": "1", "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, "-c", WITHOUT_US, folder / "example.py", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=offline).stdout.splitlines()


def as_sherpa_gives_it(samples):
    return torch.from_numpy((samples - samples.mean()) / samples.std())[None]


@pytest.mark.parametrize("kind", ["Wav2Vec2", "Whisper", "SeamlessM4T", "Parakeet"])
def test_the_features_are_those_of_transformers(kind):
    import transformers

    extractor, samples = getattr(transformers, f"{kind}FeatureExtractor")(), NOISE - NOISE.mean()
    wanted = extractor(samples, sampling_rate=16000, padding="longest", return_tensors="pt")
    found, wanted = features_like(extractor)(as_sherpa_gives_it(samples)), wanted[extractor.model_input_names[0]]
    assert wanted.shape[1] - found.shape[1] in (0, 1)  # The library may add a frame of padding.
    assert found.numpy() == pytest.approx(wanted[:, : found.shape[1]].numpy(), abs=0.03)


@pytest.mark.parametrize("kind", ["fbank", "mfcc"])
def test_our_features_are_those_of_the_frontend(kind):
    frontend = frontend_for(FeatureSettings(kind=kind, dither=0, normalize_over="utterance"))
    wanted = frontend.normalize(frontend.compute(NOISE).matrix, Speaker(np.zeros(0)))
    assert KaldiFeatures(frontend)(as_sherpa_gives_it(NOISE))[0].numpy() == pytest.approx(wanted, abs=0.01)


def paths(fst, state):
    found = {((), (), 0.0)} if np.isfinite(fst.final[state]) else set()
    for _, target, label, word, cost in fst.arcs[fst.arcs["source"] == state].tolist():
        found |= {((label,) * bool(label) + a, (word,) * bool(word) + b, cost + c) for a, b, c in paths(fst, target)}
    return found


def test_words_leave_the_epsilon_arcs_and_every_path_keeps_its_labels():
    arcs = [(0, 1, 1, 0, 1), (1, 2, 0, 7, 2), (1, 2, 0, 8, 3), (2, 3, 0, 0, 1), (2, 4, 2, 9, 1), (3, 4, 3, 0, 0)]
    before = make_fst([*arcs, (4, 5, 4, 0, 1)], {5: 0})
    after = without_words_on_epsilons(before)
    assert not after.arcs["olabel"][after.arcs["ilabel"] == 0].any()
    assert paths(after, 0) == paths(before, 0) and len(paths(before, 0)) == 4


@pytest.mark.parametrize("encoder", [None, "hf:openai/whisper-tiny"])
def test_a_portable_student_gives_our_words_in_sherpa(encoder, tone_data, tmp_path):
    settings = {"rounds": 0, "criterion.kind": "lfmmi", "train.seed.batch_frames": 600} if encoder else {"rounds": 0}
    settings |= {"features.encoder_layer": 1, "features.bins": 24} if encoder else {}
    tones.selftrain(tone_data, tmp_path / "run", settings, portable=True, encoder=encoder, test=None)
    model, out = tmp_path / "run/models/seed", tmp_path / "out"
    rates = sstream.convert(model, out, format="sherpa-onnx", int8=True)
    assert rates["sstream"] < 25 and rates["float32"] <= rates["sstream"] + 3 and rates["int8"] <= rates["sstream"] + 5
    card = (out / "README.md").read_text()
    assert f"| sherpa-onnx, int8 | {rates['int8']:.1f}%" in card and "hours of transcribed speech" in card
    assert ("license: apache-2.0" in card) == bool(encoder)
    assert not any(
        str(tmp_path).encode() in (data := file.read_bytes()) or b"site-packages" in data for file in out.iterdir()
    )
    words = ["face", "bed", "cad"]
    said = tones.say(words, np.random.default_rng(1))
    soundfile.write(tmp_path / "long.flac", np.tile(said, 35 * tones.RATE // len(said)), tones.RATE)
    soundfile.write(tmp_path / "stereo.wav", np.column_stack([said, said]), tones.RATE)
    soundfile.write(tmp_path / "empty.wav", said[:0], tones.RATE)
    short, empty, long = example(out, *(tmp_path / name for name in ("stereo.wav", "empty.wav", "long.flac")))
    assert short.lower().split() == words and not empty
    if not encoder:  # The encoder has positions, of which this network has seen only the first few.
        assert long.lower().count("bed") == pytest.approx(35 * tones.RATE // len(said), abs=2)


@pytest.mark.parametrize("architecture", ["OmniASR", "Wav2Vec2Bert", "Parakeet"])
def test_a_ctc_model_gives_our_greedy_words(architecture, tmp_path):
    base, file = write_architecture(tmp_path / "base", architecture), tmp_path / "a.wav"
    soundfile.write(file, NOISE, 16000, "FLOAT")
    assert sstream.convert(base, tmp_path / "out", format="sherpa-onnx") == {}
    assert example(tmp_path / "out", file) == sstream.transcribe(base, file, precision="float32") != [""]


def test_a_ctc_model_gives_our_words_with_its_graph(tone_data, tmp_path):
    base, file = write_ctc_model(tmp_path / "base"), tmp_path / "a.wav"
    soundfile.write(file, NOISE, 16000, "FLOAT")
    sstream.import_hf(base, tmp_path / "model", lm=tone_data / "lm.arpa")
    sstream.convert(tmp_path / "model", tmp_path / "out", format="sherpa-onnx")
    ours = sstream.transcribe(tmp_path / "model", file, precision="float32")
    assert example(tmp_path / "out", file) == ours != sstream.transcribe(base, file, precision="float32")


def test_whisper_gives_our_words_in_faster_whisper(real_speech, tmp_path):
    files = [tmp_path / f"{number}.wav" for number in range(2)]
    for file, (_, samples) in zip(files, real_speech, strict=False):
        soundfile.write(file, samples, 16000)
    sstream.convert("hf:openai/whisper-tiny", tmp_path / "out", format="faster-whisper", language="en")
    ours = sstream.load("hf:openai/whisper-tiny", language="en", precision="float32").transcribe(files)
    assert example(tmp_path / "out", *files) == [each.text for each in ours]
    assert "license: apache-2.0" in (tmp_path / "out/README.md").read_text()


def test_what_cannot_be_converted_is_refused_with_the_reason(tone_model, tmp_path):
    model, out = tmp_path / "model", tmp_path / "out"
    replace(read_model(tone_model), features=Config().features).save(model)
    refused = {
        "fMLLR.*--portable": (model, {"format": "sherpa-onnx"}),
        "only Whisper": (model, {"format": "faster-whisper"}),
        "sherpa-onnx or faster-whisper": (model, {"format": "vosk"}),
        "no CTC model": (write_transducer(tmp_path / "transducer"), {"format": "sherpa-onnx"}),
        "needs --dev": (model, {"format": "sherpa-onnx", "int8": True}),
    }
    for message, (place, options) in refused.items():
        with pytest.raises(InputError, match=message):
            sstream.convert(place, out, **options)
    assert not out.exists()
