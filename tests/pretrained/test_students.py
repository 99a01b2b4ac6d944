"""Encoders as students of --finetune: new output layers, language adapters and the old domain."""

import json
import shutil

import pytest
import safetensors.torch
import torch
import transformers

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.models.folder import read_model
from sstream.pretrained.ctc import CtcModel
from sstream.recipe.old_domain import smallest_good_share
from sstream.report.summary import format_summary
from sstream.runner.runtime import Runtime
from tests.support.architectures import words_of_transformers, write_architecture, write_transducer
from tests.support.pretrained import LETTERS, SIZES, write_ctc_model

HERE = sstream.Cluster(0)
QUICK = {"rounds": 0, "finetune.rank": 4, "train.seed.epochs": 2, "train.seed.learning_rate": 0.01}
DEVANAGARI = str.maketrans("abcdef", "कखगघिच")


def finetune(base, data, out, settings=None, **arguments):
    speech = {"transcribed": data / "transcribed", "dev": data / "dev"} | arguments
    return sstream.selftrain(finetune=base, out=out, overrides=QUICK | (settings or {}), cluster=HERE, **speech)


@pytest.fixture(scope="module")
def new_script(tone_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("script")
    for split in "transcribed", "dev":
        text = shutil.copytree(tone_data / split, folder / split) / "text"
        lines = (line.partition(" ") for line in text.read_text().splitlines())
        text.write_text("".join(f"{key} {words.translate(DEVANAGARI)}\n" for key, _, words in lines))
    return folder


def write_student(folder, kind):
    if kind == "Wav2Vec2Bert":
        transformers.Wav2Vec2BertModel(transformers.Wav2Vec2BertConfig(vocab_size=None, **SIZES)).save_pretrained(
            folder
        )
        transformers.SeamlessM4TFeatureExtractor().save_pretrained(folder)
    elif kind == "Parakeet":
        write_architecture(folder, kind)
    elif kind == "transducer":
        write_transducer(folder)
    else:
        write_ctc_model(folder, *kind.split())
        for name in "vocab.json", "tokenizer_config.json":
            (folder / name).unlink()
    return folder


@pytest.mark.parametrize("kind", ["Wav2Vec2 ForPreTraining", "WavLM Model", "Wav2Vec2Bert", "Parakeet", "transducer"])
def test_an_encoder_gets_an_output_layer_for_a_new_script(kind, new_script, tmp_path):
    base, settings = write_student(tmp_path / "base", kind), {"criterion.kind": "ctc"} if kind == "transducer" else {}
    results = finetune(base, new_script, tmp_path / "out", settings)
    assert results["curves"]["seed"][-1]["loss"] < results["curves"]["outputs"][0]["loss"]
    folder, file = tmp_path / "out/models/seed", new_script / "dev/0.wav"
    ctc = CtcModel(read_model(folder))
    assert "".join(ctc.spell("गकघ")).strip("▁") == "गकघ" and ctc.spell("cad") is None
    assert (ctc.tokens.separator is None) == (kind in ("Parakeet", "transducer"))
    wanted = words_of_transformers(folder, read_waveform(file, 16000))
    assert sstream.transcribe(folder, file, precision="float32") == [" ".join(wanted)]


def test_whispers_encoder_learns_under_a_ctc_layer(tone_data, tmp_path):
    settings = {"criterion.kind": "ctc", "train.seed.epochs": 6, "train.seed.learning_rate": 0.002}
    settings |= {"train.seed.batch_frames": 300, "train.seed.augment": {"speeds": [1], "time_masks": 0}}
    results = finetune(
        "hf:openai/whisper-tiny", tone_data, tmp_path, settings, lm=tone_data / "lm.arpa", language="mdw"
    )
    assert results["curves"]["seed"][-1]["loss"] < 0.6 * results["curves"]["outputs"][0]["loss"]
    model = read_model(tmp_path / "models/seed")
    assert not any(
        "decoder" in name for name in safetensors.torch.load_file(tmp_path / "models/seed/model.safetensors")
    )
    waveforms = [read_waveform(tone_data / f"test/{number}.wav", 16000) for number in range(3)]
    network = CtcModel(model, Runtime("cpu", "float32"))._framing.network
    with torch.no_grad():
        together, lengths = network(waveforms)
        for row, length, waveform in zip(together, lengths, waveforms, strict=True):
            assert row[:length].numpy() == pytest.approx(network([waveform])[0][0].numpy(), abs=1e-3)


def test_an_encoder_with_no_words_needs_transcripts(tone_data, tmp_path):
    base, speech = write_student(tmp_path / "base", "Hubert Model"), {"untranscribed": tone_data / "test"}
    with pytest.raises(InputError, match="has no output layer yet: give --transcribed"):
        finetune(base, tone_data, tmp_path / "out", transcribed=None, **speech)
    with pytest.raises(InputError, match="it is a transducer"):
        finetune(write_transducer(tmp_path / "tdt"), tone_data, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_teacher_can_supply_the_words_of_a_new_output_layer(tone_data, tone_model, tmp_path):
    base, speech = write_student(tmp_path / "base", "Hubert Model"), {"untranscribed": tone_data / "test"}
    results = finetune(base, tone_data, tmp_path / "out", transcribed=None, teacher=tone_model, **speech)
    assert results["transcribed_by_teacher"] and CtcModel(read_model(tmp_path / "out/models/seed")).spell("face")


@pytest.mark.parametrize("language", ["fra", "mdw"])
def test_mms_trains_its_adapter_and_becomes_a_plain_model(language, tone_data, tmp_path):
    numbers = {name: number for number, name in enumerate(LETTERS)}
    sizes = {"adapter_attn_dim": 4, "do_stable_layer_norm": True, "feat_extract_norm": "layer"}
    base = write_ctc_model(tmp_path / "mms", vocabulary={"eng": numbers, "fra": numbers}, **sizes)
    own = {
        name: each.detach() for name, each in transformers.AutoModelForCTC.from_pretrained(base)._get_adapters().items()
    }
    french = {name: each + 1 for name, each in own.items()}
    for code, weights in ("eng", own), ("fra", french):
        safetensors.torch.save_file(weights, base / f"adapter.{code}.safetensors")
    finetune(base, tone_data, tmp_path / "out", {"train.seed.learning_rate": 0.001}, language=language)
    folder, name = tmp_path / "out/models/seed", "wav2vec2.encoder.layers.0.adapter_layer.linear_1.weight"
    assert not list(folder.glob("adapter.*"))
    change = (
        safetensors.torch.load_file(folder / "model.safetensors")[name] - (french if language == "fra" else own)[name]
    )
    assert 0 < change.abs().max() < 0.1
    assert ("A" if language == "fra" else "a") in json.loads((folder / "vocab.json").read_text())
    assert len(sstream.transcribe(folder, tone_data / "dev/0.wav")) == 1


@pytest.mark.parametrize("split", ["transcribed", "untranscribed"])
def test_speech_of_the_old_domain_is_mixed_in_and_scored(split, tone_data, tmp_path):
    base, found = write_ctc_model(tmp_path / "base"), {}
    for share in 0, 0.7:
        settings = {"finetune.old_domain_share": share, "train.seed.learning_rate": 0.003}
        speech = {"transcribed": tone_data / "test", "old_domain": tone_data / split}
        found[share] = finetune(base, tone_data, tmp_path / "out", settings, **speech)
    weights = [each["curves"]["seed"][0]["weight"] for each in found.values()]
    assert 2.5 < weights[1] / weights[0] < 4.5
    alone, mixed = (each["old_domain"] for each in found.values())
    assert mixed["is_transcribed"] == (split == "transcribed") and mixed["words"] > 0
    assert "held-out words of the old domain" in format_summary(found[0.7])
    if split == "untranscribed":
        assert mixed["wer"]["original"] == 0 < alone["wer"]["seed"]


@pytest.mark.parametrize(
    ("before", "wers", "share"),
    [
        (32, (21, 22, 23), 0.5),
        (32, (21, 22, 24), 0.75),
        (24, (21, 21.5, 22), 0.75),  # Half of the change gives up a third of the gain.
        (100, (20, 25, 30), 1),  # Every share has most of the gain, but the smaller ones add many errors.
        (20, (23, 21, 22), 0.75),  # No share gains anything.
    ],
)
def test_the_old_domain_gets_the_smallest_share_that_is_nearly_as_good(before, wers, share):
    assert smallest_good_share(dict(zip((1, 0.75, 0.5), wers, strict=True)), before) == share


def test_an_old_domain_needs_a_model_that_has_one(tone_data, tmp_path):
    with pytest.raises(InputError, match="give both"):
        sstream.selftrain(transcribed=tone_data / "transcribed", old_domain=tone_data / "test", out=tmp_path / "out")
