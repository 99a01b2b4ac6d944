"""Each CTC architecture of transformers gives that library's words, or is refused with the reason."""

import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
import transformers

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream import InputError
from sstream.features.augment import AugmentSettings
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.encoder import LayeredEncoder
from sstream.pretrained.files import open_encoder, open_model, open_student
from sstream.runner.runtime import Runtime
from sstream.search.greedy import greedy_words
from sstream.train.ctc import CtcObjective
from sstream.train.finetuning import FinetuneSettings
from tests.support.architectures import ARCHITECTURES, WAVEFORM_KIN, words_of_transformers, write_architecture
from tests.support.pretrained import write_ctc_model

HERE = sstream.Cluster(0)


@pytest.fixture(scope="module", params=ARCHITECTURES)
def folder(request, tmp_path_factory):
    return write_architecture(tmp_path_factory.mktemp("model") / request.param, request.param)


@pytest.fixture(scope="module")
def batch(tone_data, tmp_path_factory):
    corpus = sstream.pack(tone_data / "dev", tmp_path_factory.mktemp("corpus"))
    batches = sstream.Stream(corpus, features="waveform", batch_seconds=4, subsample=2)
    return next(each for each in batches if len(each.ids) > 1)


def test_the_words_are_those_of_transformers(folder, tone_data):
    model, waveform = (
        CtcModel(open_model(folder), Runtime("cpu", "float32")),
        read_waveform(tone_data / "dev/2.wav", 16000),
    )
    for samples in waveform, waveform[:19200]:  # At the second length, Parakeet's last frame is padding.
        logprobs = model.logprobs(samples)
        assert (
            greedy_words(logprobs.argmax(axis=1), logprobs.max(axis=1), model.tokens).words
            == words_of_transformers(folder, samples)
            != []
        )
        assert len(logprobs) * model.frame_seconds == pytest.approx(len(samples) / 16000, abs=0.15)
    assert len(logprobs) == 15 or folder.name != "Parakeet"
    assert np.isfinite(model.logprobs(waveform[:800])).all()


def test_it_is_an_encoder_or_is_refused(folder):
    if folder.name in [*WAVEFORM_KIN, "Wav2Vec2Bert", "Parakeet"]:
        encoder = LayeredEncoder.from_tensors(LayeredEncoder.load(open_encoder(folder)).to_tensors())
        frames = encoder.placed(Runtime("cpu"))(np.random.default_rng(0).normal(size=16000).astype(np.float32))
        assert frames.shape in [(49, 1, 16), (50, 1, 16)] and np.isfinite(frames).all()
    else:
        with pytest.raises(InputError, match="An encoder must be one of: whisper, wav2vec2"):
            open_encoder(folder)


def test_it_has_the_loss_of_transformers_or_cannot_be_fine_tuned(folder, batch):
    if folder.name not in [*WAVEFORM_KIN, "OmniASR", "Wav2Vec2Bert", "Parakeet"]:
        with pytest.raises(InputError, match="cannot be fine-tuned, since its type is"):
            open_student(folder, None)
        return
    objective = CtcObjective(
        open_student(folder, None), FinetuneSettings(precision="float32"), AugmentSettings(), torch.device("cpu")
    )
    ctc, collated = objective._ctc, objective.eval().collate(batch)
    logits, frames = ctc.network(collated.features, collated.mask).logits, collated.frames
    blank = 0  # Omnilingual ASR's padding token is 1.
    losses = []
    for text, row, count in zip(batch.texts, logits, frames, strict=True):
        text = text if folder.name in ("OmniASR", "Parakeet") else text.upper()
        tokens = ctc.tokenizer.library.encode(text, add_special_tokens=False)
        each = [
            torch.nn.functional.ctc_loss(row.log_softmax(1), torch.tensor(x), [count], [len(x)], blank, "sum")
            for x in ([tokens] if ctc.tokens.separator is None else [tokens, [*tokens, ctc.tokens.separator]])
        ]
        losses.append(-torch.logsumexp(-torch.stack(each), 0))
    assert objective(objective.collate(batch)).loss.item() == pytest.approx(sum(losses).item(), rel=1e-4)

    np.random.seed(0)
    objective.train()(collated).loss.backward()
    assert all(each.grad is not None for each in objective.parameters() if each.requires_grad)
    assert np.random.random() == np.random.RandomState(0).random()  # A resumed run would not repeat such draws.


@pytest.mark.parametrize("architecture", ["Data2VecAudio", "OmniASR"])
def test_fine_tuning_gives_a_folder_for_transformers_with_the_new_letters(architecture, tone_data, tmp_path):
    base, speech = (
        write_architecture(tmp_path / "base", architecture),
        shutil.copytree(tone_data / "dev", tmp_path / "d"),
    )
    (speech / "text").write_text((speech / "text").read_text().replace("fee", "féé"))
    roles = {"transcribed": speech, "untranscribed": tone_data / "untranscribed", "dev": tone_data / "test"}
    settings = {"rounds": 0, "finetune.rank": 2, "train.seed.epochs": 3, "train.seed.learning_rate": 0.02}
    results = sstream.selftrain(finetune=base, out=tmp_path / "out", overrides=settings, cluster=HERE, **roles)
    first, *_, last = results["curves"]["seed"]
    assert last["loss"] < first["loss"] and not last["dropped"]
    tuned, file = tmp_path / "out/models/seed", speech / "0.wav"
    assert CtcModel(open_model(tuned), Runtime("cpu")).spell("féé") in (tuple("féé"), tuple("FÉÉ"))
    assert sstream.transcribe(tuned, file)[0].split() == words_of_transformers(tuned, read_waveform(file, 16000))
    before, after = (transformers.AutoConfig.from_pretrained(each).to_dict() for each in (base, tuned))
    for config in before, after:
        config.get("audio_config", {}).pop("dtype", None)
    assert {key for key in after if after[key] != before.get(key)} == {"vocab_size", "_name_or_path"}
    assert len(safetensors.torch.load_file(tuned / "model.safetensors")) == len(
        safetensors.torch.load_file(base / "model.safetensors")
    )


def test_frames_of_another_length_are_timed_rightly_or_refused(tone_data, tmp_path):
    slow = write_ctc_model(tmp_path / "slow", add_adapter=True)
    assert CtcModel(open_model(slow), Runtime("cpu")).frame_seconds == 0.16
    odd = write_ctc_model(tmp_path / "odd", conv_stride=(4, 2, 2, 2, 2, 2, 2))
    assert CtcModel(open_model(odd), Runtime("cpu")).frame_seconds == pytest.approx(0.016)
    with pytest.raises(InputError, match="can only decode greedily: its frames of 16 ms"):
        sstream.import_hf(odd, tmp_path / "graph", lm=tone_data / "lm.arpa")
    with pytest.raises(InputError, match="has frames of 16 ms"):
        open_encoder(odd)
