"""Fine-tuning for a few steps, of a small CTC model with random weights and of the smallest Whisper."""

import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
import transformers

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream import InputError
from sstream.criteria.ctc import WILDCARD
from sstream.features.augment import AugmentSettings
from sstream.lang.normalizer import Normalizer
from sstream.models.folder import read_model
from sstream.pretrained.files import open_model
from sstream.recipe.collapse import LossWatch, collapse_on_dev
from sstream.recipe.families import pretrained
from sstream.runner.runtime import has_bfloat16
from sstream.steps.score import Score
from sstream.steps.written_style import is_plain, restyle
from sstream.train import finetuning, loop
from sstream.train.ctc import CtcObjective
from sstream.train.finetuning import FinetuneSettings
from sstream.train.whisper import Spoken, WhisperObjective
from tests.support import tones
from tests.support.pretrained import LETTERS, write_ctc_model, write_directory

HERE, TINY = sstream.Cluster(0), "hf:openai/whisper-tiny"
QUICK = {"rounds": 1, "finetune.rank": 4, "train.seed.epochs": 2, "train.initial.epochs": 1}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = write_ctc_model(tmp_path_factory.mktemp("base") / "tiny-ctc", num_hidden_layers=2)
    (folder / "README.md").write_text("---\nlanguage: en\nlicense: apache-2.0\n---\n")
    return folder


def finetune(base, data, out, settings=None, **arguments):
    speech = {"untranscribed": data / "test", "dev": data / "dev"} | arguments
    return sstream.selftrain(finetune=base, out=out, overrides=QUICK | (settings or {}), cluster=HERE, **speech)


def weights(folder):
    return safetensors.torch.load_file(folder / "model.safetensors")


@pytest.mark.parametrize("supervision", ["words", "lattice"])
def test_with_no_transcripts_the_seed_is_the_model_as_it_came(base, tone_data, tmp_path, supervision):
    settings = {"finetune.supervision": supervision, "finetune.frozen_layers": 1, "selection.top_percent": 70}
    results = finetune(base, tone_data, tmp_path, settings, lm=tone_data / "lm.arpa")
    assert list(results["wer"]) == ["seed", "initial", "final"]
    assert results["curves"]["initial"][0]["dropped"] == 0
    before, seed, final = (weights(each) for each in (base, tmp_path / "models/seed", tmp_path / "models/final"))
    assert all(torch.equal(before[name], seed[name]) for name in before) and final.keys() == before.keys()
    changed = {name for name in before if not torch.equal(before[name], final[name])}
    assert {"lm_head.weight", "wav2vec2.encoder.layers.1.attention.q_proj.weight"} <= changed
    assert all(".layers.1." in name or "lm_head" in name for name in changed)
    card = (tmp_path / "models/final/README.md").read_text()
    assert "license: apache-2.0" in card and "`tiny-ctc`" in card and f"{results['wer']['final']['dev']:.1f}%" in card
    assert read_model(tmp_path / "models/final").origin.precision == "auto"
    assert "the model as it came" in (tmp_path / "report.html").read_text()


def write_mishearing_model(folder):
    """Its convolutions are filters for the six tones, and its output layer takes B for D and A for E, and back."""
    filters = {"conv_dim": (6, 6), "conv_kernel": (160, 20), "conv_stride": (16, 20), "feat_extract_norm": "layer"}
    write_ctc_model(folder, hidden_size=32, intermediate_size=64, hidden_dropout=0, final_dropout=0, **filters)
    network = transformers.AutoModelForCTC.from_pretrained(folder).requires_grad_(False)
    waves = torch.sin(2 * torch.pi * torch.tensor([*tones.HERTZ.values(), 0])[:, None] * torch.arange(16000) / 16000)
    first, second = (layer.conv.weight for layer in network.wav2vec2.feature_extractor.conv_layers)
    first[:, 0], second[:] = waves[:6, :160] * torch.hann_window(160), torch.eye(6)[..., None]
    order = torch.randint(7, (200,))
    hidden = network.wav2vec2((waves[order, :1600] + 0.05 * torch.randn(200, 1600)).view(1, -1)).last_hidden_state[0]
    heard = torch.tensor([LETTERS.index(name) for name in [*"EDCBAF", "<pad>"]])[order].repeat_interleave(5)
    wanted = 8 * torch.eye(len(LETTERS))[heard[: len(hidden)]]
    network.lm_head.weight[:] = torch.linalg.solve(hidden.T @ hidden + 10 * torch.eye(32), hidden.T @ wanted).T
    network.save_pretrained(folder)
    return folder


def test_untranscribed_speech_with_a_teachers_labels_lowers_the_error_rate(tone_data, tone_model, tmp_path):
    training = {"epochs": 30, "learning_rate": 0.01, "batch_frames": 400}
    settings = {"train.initial": training | {"augment": {"band_masks": 0, "time_masks": 0, "speeds": [1]}}}
    speech = {"untranscribed": tone_data / "untranscribed", "teacher": tone_model, "lm": tone_data / "lm.arpa"}
    wer = finetune(write_mishearing_model(tmp_path / "base"), tone_data, tmp_path / "out", settings, **speech)["wer"]
    assert wer["final"]["dev"] < 0.8 * wer["seed"]["dev"]


def test_new_letters_get_outputs_and_transformers_gives_the_same_words(base, tone_data, tmp_path):
    speech = shutil.copytree(tone_data / "transcribed", tmp_path / "speech")
    (speech / "text").write_text((speech / "text").read_text().replace("fee", "Féé,"))
    settings = {"train.seed.learning_rate": 0.01, "rounds": 0}
    results = finetune(base, tone_data, tmp_path, settings, transcribed=speech, language="fr")
    first, last = (epoch["loss"] for epoch in results["curves"]["seed"])
    assert last < first
    folder, file = tmp_path / "models/seed", tone_data / "test/0.wav"
    network, processor = (
        transformers.AutoModelForCTC.from_pretrained(folder),
        transformers.AutoProcessor.from_pretrained(folder),
    )
    assert processor.tokenizer.get_vocab()["É"] == len(LETTERS) == network.config.vocab_size - 1
    logits = network(**processor(audio=read_waveform(file, 16000), sampling_rate=16000, return_tensors="pt")).logits
    text = processor.decode(logits[0].argmax(dim=1))
    for special in "<s>", "</s>", "<unk>":
        text = text.replace(special, "")
    assert sstream.transcribe(folder, file, language="fr", precision="float32") == [" ".join(text.split())] != [""]


@pytest.mark.skipif(not has_bfloat16(torch.device("cpu")), reason="needs a CPU with bfloat16")
def test_rounding_the_frozen_weights_once_changes_no_gradient_and_no_saved_weight(base, labelled, monkeypatch):
    batch = next(iter(sstream.Stream(labelled, layer="aligned", features="waveform", batch_seconds=4)))

    def gradients_and_weights():
        torch.manual_seed(0)
        objective = CtcObjective(open_model(base), FinetuneSettings(), AugmentSettings(), torch.device("cpu"))
        objective(objective.collate(batch)).loss.backward()
        return [each.grad for each in objective.parameters() if each.requires_grad], objective.merged().state_dict()

    rounded_once = gradients_and_weights()
    monkeypatch.setattr(finetuning, "round_frozen_weights_once", lambda network: None)
    torch.testing.assert_close(rounded_once, gradients_and_weights(), rtol=0, atol=0)


def test_unselected_words_become_one_wildcard_between_their_neighbours(base, labelled):
    objective = CtcObjective(open_model(base), FinetuneSettings(), AugmentSettings(), torch.device("cpu"))
    batch = next(
        each
        for each in sstream.Stream(labelled, layer="aligned", features="waveform", batch_seconds=1)
        if len(each.words[0]) == 4
    )
    batch.word_weights[0, 1:3] = 0
    first, wildcard, last = [
        arc for arc in objective._word_arcs(batch, 0) if arc.tokens not in ([], [LETTERS.index("|")])
    ]
    assert ["".join(LETTERS[n] for n in arc.tokens).lower() for arc in (first, last)] == batch.words[0][::3]
    assert wildcard.tokens == [WILDCARD]
    start, end = batch.word_ends[0, 0].item(), batch.word_starts[0, 3].item()
    assert wildcard.frames == pytest.approx((start * 50 - 5, end * 50 + 5), abs=1)


SHARED_UPDATES = QUICK | {
    "rounds": 0,
    "train.seed.batch_frames": 1000,
    "train.seed.batches_per_update": 2,
    "train.seed.optimizer": "sgd",
    "runtime.checkpoint_seconds": 0,
}


@pytest.fixture(scope="module")
def undisturbed(base, tone_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    finetune(base, tone_data, out, SHARED_UPDATES, transcribed=tone_data / "transcribed")
    return weights(out / "models/seed")


def test_an_interrupted_run_resumes_to_the_same_weights(base, tone_data, undisturbed, tmp_path, monkeypatch):
    update, calls = loop.Trainer._update, []

    def interrupted(*arguments):
        calls.append(arguments[1][0].number)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return update(*arguments)

    monkeypatch.setattr(loop.Trainer, "_update", interrupted)
    with pytest.raises(KeyboardInterrupt):
        finetune(base, tone_data, tmp_path, SHARED_UPDATES, transcribed=tone_data / "transcribed")
    [checkpoint] = tmp_path.glob("stages/train-seed-*/checkpoint.safetensors")
    assert not any("conv" in name for name in safetensors.torch.load_file(checkpoint))
    finetune(base, tone_data, tmp_path, SHARED_UPDATES, transcribed=tone_data / "transcribed")
    assert calls[3] == calls[2] > 0
    torch.testing.assert_close(weights(tmp_path / "models/seed"), undisturbed, rtol=0, atol=0)


def test_two_ranks_reach_the_weights_of_one(base, tone_data, undisturbed, namespaces, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    torchrun.append("--local-addr=127.0.0.1")
    speech = {"transcribed": "transcribed", "untranscribed": "test", "dev": "dev"}
    options = [f"--{role}={tone_data / name}" for role, name in speech.items()]
    options += [f"--set={key}={value}" for key, value in SHARED_UPDATES.items()]
    command = [
        *torchrun,
        "-m",
        "sstream",
        "selftrain",
        f"--finetune={base}",
        *options,
        "--workers=0",
        f"--out={tmp_path}",
    ]
    script = 'ip link set lo up; GLOO_SOCKET_IFNAME=lo exec "$@"'
    subprocess.run([*namespaces, "sh", "-c", script, "sh", *command], check=True, timeout=600)
    torch.testing.assert_close(weights(tmp_path / "models/seed"), undisturbed, rtol=0, atol=1e-5)


def test_the_share_of_the_change_that_dev_prefers_is_kept(base, tone_data, undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(pretrained, "dev_wer", lambda run, name, model: 10.0 if name == "seed at 25%" else 20.0)
    for shares, kept in ([1, 0.25, 0.5], 0.25), ([0.5], 0.5):
        settings = SHARED_UPDATES | {"finetune.shares": shares}
        finetune(base, tone_data, tmp_path, settings, transcribed=tone_data / "transcribed")
        expected = {name: before + kept * (undisturbed[name] - before) for name, before in weights(base).items()}
        torch.testing.assert_close(weights(tmp_path / "models/seed"), expected, rtol=0, atol=1e-6)
        assert not torch.allclose(expected["lm_head.weight"], undisturbed["lm_head.weight"], rtol=0, atol=1e-6)
    assert len(list(tmp_path.glob("stages/train-seed-*"))) == 1


def test_an_old_domain_makes_a_run_keep_less_of_the_change(base, tone_data, tmp_path, monkeypatch):
    wers = {"teacher": 20.0, "seed at 100%": 10.0, "seed at 50%": 10.5}
    monkeypatch.setattr(pretrained, "dev_wer", lambda run, name, model: wers[name])
    speech, kept = {"transcribed": tone_data / "test", "old_domain": tone_data / "transcribed"}, []
    for shares in [1, 0.5], [0.5]:
        finetune(base, tone_data, tmp_path, SHARED_UPDATES | {"finetune.shares": shares}, **speech)
        kept.append((tmp_path / "models/seed/model.safetensors").read_bytes())
    assert kept[0] == kept[1]


def test_a_student_that_diverges_is_dropped(base, tone_data, tmp_path, capsys):
    settings = {"train.initial.learning_rate": 1e30, "train.initial.epochs": 3, "rounds": 2}
    results = finetune(base, tone_data, tmp_path, settings)
    assert "has collapsed" in capsys.readouterr().err
    assert results["wer"]["final"] == results["wer"]["seed"]
    torch.testing.assert_close(weights(tmp_path / "models/final"), weights(base))


def test_a_loss_that_stays_high_stops_the_training_and_a_spike_does_not():
    watch = LossWatch()
    for loss in [0.08] * 50 + [5.0] * 50 + [0.2] * 100 + [0.35] * 99:
        watch(200, 200 * loss)
        watch(0, 0)
    with pytest.raises(loop.DivergedError, match=r"rose from 0\.08 to 0\.35"):
        watch(200, 70)


def test_blanks_and_repeats_count_as_a_collapse():
    teacher = Score(100, 20, 5, 5, 10)
    assert collapse_on_dev(teacher, Score(100, 40, 10, 10, 10)) is None
    assert "leaves out 90%" in collapse_on_dev(teacher, Score(100, 5, 90, 0, 10))
    assert "adds 300 words" in collapse_on_dev(teacher, Score(100, 20, 5, 300, 10))


def test_what_cannot_be_fine_tuned_is_refused_before_any_work(base, tone_data, tone_model, tmp_path):
    with pytest.raises(InputError, match="give --dev"):
        finetune(base, tone_data, tmp_path / "out", dev=None)
    with pytest.raises(InputError, match="not a pretrained model"):
        finetune(tone_model, tone_data, tmp_path / "out")
    with pytest.raises(InputError, match="does not give the confidence"):
        finetune(base, tone_data, tmp_path / "out", {"selection.confidence": "network"})
    assert not (tmp_path / "out").exists()


def test_plain_words_take_the_style_of_the_same_written_ones():
    plain = ["ON", "THE", "TWENTY", "FIRST", "MISTER", "LEE", "LEFT", "EARLY"]
    written = ["On", "the", "21st,", "Mr.", "Lea", "left."]
    assert is_plain(plain) and not is_plain(written)
    assert restyle(plain, written, Normalizer("en")) == [
        *(("On", 0, 0), ("the", 1, 1), ("21st,", 2, 3), ("Mr.", 4, 4), ("lee", 5, 5), ("left.", 6, 6), ("early", 7, 7))
    ]


def test_whispers_tokens_have_the_weights_of_their_words():
    objective = WhisperObjective(
        open_model(TINY, "en"), FinetuneSettings(rank=1), AugmentSettings(), torch.device("cpu")
    )
    encode, second = objective._tokenizer.encode, torch.zeros(16000).numpy()
    hello, world = (encode(word, add_special_tokens=False) for word in (" Hello,", " world"))
    window = [Spoken(second, hello, [0.5, 0.5], 0.2, 0.8), Spoken(second, world, [0.25], 0.1, 1.0)]
    tokens, token_weights = objective.targets(window, with_timestamps=True)
    assert objective._tokenizer.decode(tokens, decode_with_timestamps=True) == (
        "<|startoftranscript|><|en|><|transcribe|><|0.20|> Hello,<|0.80|><|1.10|> world<|2.00|><|endoftext|>"
    )
    assert token_weights == [0, 0, 0, 0.5, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25, 0.25]


def test_whisper_keeps_its_punctuation_and_timestamps(real_speech, tmp_path):
    short = sorted(real_speech, key=lambda each: len(each[1]))
    speech = {
        role: write_directory(
            tmp_path / role, {f"{role}{n}": (role, text, samples) for n, (text, samples) in enumerate(own)}
        )
        for role, own in {"transcribed": short[:2], "dev": short[2:3], "untranscribed": short[3:4]}.items()
    }
    settings = {"rounds": 0, "train.seed.epochs": 1, "train.seed.augment.speeds": [1], "finetune.shares": [0.75]}
    results = sstream.selftrain(finetune=TINY, out=tmp_path, overrides=settings, cluster=HERE, **speech)
    assert results["wer"]["seed"]["dev"] < 50 and results["curves"]["seed"][0]["accuracy"] > 0.5
    folder = tmp_path / "models/seed"
    assert json.loads((folder / "model.json").read_text())["pretrained"]["language"] == "en"
    assert "base_model: openai/whisper-tiny" in (folder / "README.md").read_text()
    network, processor = (
        transformers.WhisperForConditionalGeneration.from_pretrained(folder),
        transformers.AutoProcessor.from_pretrained(folder),
    )
    features = processor(audio=short[2][1], sampling_rate=16000, return_tensors="pt").input_features
    text = processor.decode(
        network.generate(features, language="en", return_timestamps=True)[0], decode_with_timestamps=True
    )
    assert "<|0.00|>" in text and not is_plain([text.split("|>")[1].partition("<|")[0]])


def test_the_trainer_in_the_docs_learns_from_a_bucket(proxy, real_speech, tmp_path, monkeypatch):
    text, samples = next(each for each in real_speech if 10 <= len(each[0].split()) <= 40)
    corpus = sstream.pack(write_directory(tmp_path / "data", {"a": ("a", None, samples)}), "s3://bucket/calls")
    lines = [f"a 1 {n / 10} 0.1 {word} {0.9 - n / 50}\n" for n, word in enumerate(text.split())]
    (tmp_path / "words.ctm").write_text("".join(lines))
    sstream.import_ctm(corpus, tmp_path / "words.ctm", layer="whisper")
    page = (Path(__file__).parents[2] / "docs/streaming.md").read_text()
    (tmp_path / "example.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path("example.py")
    trainer, inputs = found["trainer"], found["prepare"](next(iter(found["stream"])))
    assert (trainer.state.global_step, found["stream"].epoch) == (2, 2)
    assert inputs["weights"].any() and inputs["weights"][0, -1] == 0
    with torch.no_grad():
        assert trainer.compute_loss(found["model"], inputs) < trainer.state.log_history[-1]["train_loss"]
