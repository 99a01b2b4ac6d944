"""Training on a device: a step never waits for the host, and gives the CPU's weights."""

import copy
import re
import runpy
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import sstream
from shard_tools.errors import InputError
from shard_tools.storage import locate
from sstream.features.augment import AugmentSettings
from sstream.hmm.splitting import split
from sstream.hmm.transitions import THREE_STATES
from sstream.models.network import NetworkSettings, make_network
from sstream.pretrained.files import open_model, open_student
from sstream.recipe.changes import Changes
from sstream.recipe.gpu_defaults import for_device
from sstream.stream.supervision import LatticePair
from sstream.train import sequence
from sstream.train.checkpoint import load_checkpoint, save_checkpoint
from sstream.train.ctc import CtcObjective
from sstream.train.finetuning import FinetuneSettings
from sstream.train.loop import Trainer
from sstream.train.objectives import CrossEntropy, NoiseContrastive, TwoOutputs
from sstream.train.process_group import ProcessGroup, join_process_group
from sstream.train.sequence import LatticeObjective, SequenceSettings
from sstream.train.settings import RuntimeSettings, TrainSettings
from sstream.train.whisper import WhisperObjective
from tests.criteria.test_lfmmi import decode, objective_and_batch, system  # noqa: F401
from tests.criteria.test_sequence import example
from tests.support import tones
from tests.support.architectures import WAVEFORM_KIN, write_architecture
from tests.support.enumeration import tiny_system
from tests.support.pretrained import write_whisper

CPU, META = torch.device("cpu"), torch.device("meta")
MASKS = AugmentSettings(time_masks=2)


@pytest.fixture(scope="module")
def waveform_batch(tone_data, tmp_path_factory):
    corpus = sstream.pack(tone_data / "dev", tmp_path_factory.mktemp("dev"))
    return next(iter(sstream.Stream(corpus, features="waveform", batch_seconds=5)))


@pytest.fixture(scope="module")
def students(tmp_path_factory):
    folder = tmp_path_factory.mktemp("students")
    ctc, whisper = write_architecture(folder / "ctc", "Wav2Vec2"), write_whisper(folder / "whisper")
    return {"ctc": (CtcObjective, open_model(ctc)), "whisper": (WhisperObjective, open_model(whisper, "en"))}


def update(objective, batch, device, **settings):
    trainer = Trainer(objective.train(), TrainSettings(**settings), RuntimeSettings(), ProcessGroup(device=device), 0)
    return trainer._update([objective.collate(batch)], 0, 1.0)


def chunks(labelled, network, **options):
    options |= {"chunks": sstream.Chunks(8, network.context), "batch_seconds": 2, "augment": MASKS}
    return sstream.Stream(labelled, layer="aligned", features="features", **options)


def network_for(labelled):
    torch.manual_seed(0)
    settings = NetworkSettings(kind="tdnnf", width=16, layers=2, dropout=0)
    return make_network(settings, 40, sstream.Stream(labelled, layer="aligned").tied_states)


@pytest.mark.parametrize("name", ["cross-entropy", "soft targets", "two outputs", "nce"])
def test_a_step_of_a_frame_objective_runs_on_the_meta_device(labelled, name):
    """There, reading a value raises an error, and so does mixing devices."""
    network = network_for(labelled)
    stream = chunks(labelled, network)
    stream.defers_distortion = True
    batch = next(iter(stream))
    if name == "soft targets":
        batch = replace(batch, soft_targets=batch.targets[..., None], soft_shares=batch.weights[..., None])
    objective = {"two outputs": TwoOutputs(network), "nce": NoiseContrastive(network, network.log_priors + 1, 4)}
    assert batch.distortion is not None
    assert update(objective.get(name, CrossEntropy(network)), batch, META, max_gradient_norm=1).is_meta


@pytest.mark.parametrize("criterion", ["mmi", "smbr"])
def test_a_lattice_criterion_in_overlapped_parts_has_the_gradient_of_the_whole_batch(criterion, device, monkeypatch):
    hmm = tiny_system(np.random.default_rng(0), topology=THREE_STATES)[2]
    examples = [example(hmm, seed, one_path=True) for seed in range(7)]
    lengths = torch.tensor([len(loglikes) for loglikes, _, _ in examples])
    pairs = [None, *(LatticePair(*lattices) for _, *lattices in examples[1:])]
    torch.manual_seed(0)
    weights = torch.rand(7, lengths.max()) * (torch.arange(lengths.max()) < lengths[:, None])
    network = make_network(NetworkSettings(kind="tdnnf", width=16, layers=2), 5, hmm.pdfs)
    values = {"features": torch.randn(*weights.shape, 5), "targets": torch.randint(hmm.pdfs, weights.shape)}
    values |= {"texts": [None] * 7, "sources": 0 * lengths}
    batch = sstream.Batch(
        ids=list("abcdefg"), lengths=lengths, weights=weights, supervision=pairs, starts=0 * lengths, **values
    )

    def outcome(on):
        objective = LatticeObjective(copy.deepcopy(network), hmm, 0.3, SequenceSettings(criterion=criterion)).to(on)
        loss, _, dropped = objective.train().loss(objective.collate(batch).to(on))
        loss.backward()
        return loss.cpu(), dropped, [each.grad.cpu() for each in objective.parameters() if each.grad is not None]

    whole = outcome("cpu")
    monkeypatch.setitem(sequence._PARTS, "cpu", 4)
    torch.testing.assert_close(outcome(device), whole, rtol=1e-3, atol=1e-4)
    assert whole[1] == 1 and any(each.any() for each in whole[2])


def test_a_step_of_lfmmi_runs_on_the_meta_device(system):  # noqa: F811
    pytest.importorskip("triton")
    good = split(decode(system, 0)[2](), 0, 10, 1, 0.5, smart=True)
    objective, batch = objective_and_batch(system, [good, None], torch.ones(2, 10))
    assert update(objective, batch, META, optimizer="muon").is_meta
    assert all(each.grad is None or each.grad.is_meta for each in objective.parameters())


@pytest.mark.parametrize("method", ["lora", "full"])
@pytest.mark.parametrize("name", ["ctc", "whisper"])
def test_a_step_of_fine_tuning_runs_on_the_meta_device(students, waveform_batch, name, method):
    pytest.importorskip("triton")
    kind, model = students[name]
    objective = kind(model, FinetuneSettings(method=method, rank=2, precision="float32"), MASKS, META)
    assert update(objective, waveform_batch, META).is_meta


@pytest.mark.parametrize("workers", [0, 2])
def test_an_epoch_that_distorts_on_the_device_reaches_the_cpus_weights(
    labelled, device, workers, tmp_path, monkeypatch
):
    plain = CrossEntropy(network_for(labelled))
    other, settings = copy.deepcopy(plain), TrainSettings(optimizer="sgd", learning_rate=0.01)
    [expected] = Trainer(plain, settings, RuntimeSettings(), ProcessGroup(), 0).train(
        chunks(labelled, plain.network), 1, locate(tmp_path / "a")
    )

    monkeypatch.setattr(sstream.Stream, "defers_distortion", property(lambda _: True, lambda *_: None), raising=False)
    trainer = Trainer(
        other, settings, RuntimeSettings(loader_workers=workers), ProcessGroup(device=torch.device(device)), 0
    )
    [found] = trainer.train(chunks(labelled, other.network), 1, locate(tmp_path / "b"))
    assert found == pytest.approx(expected, rel=1e-3)
    torch.testing.assert_close(other.cpu().state_dict(), plain.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["ctc", "whisper"])
def test_gradient_checkpointing_on_a_device_gives_the_cpus_gradient(students, waveform_batch, name, device):
    (kind, model), gradients = students[name], []
    for checkpoints, own in (False, CPU), (True, torch.device(device)):
        settings = FinetuneSettings(method="full", gradient_checkpointing=checkpoints, precision="float32")
        objective = kind(model, settings, MASKS, own)
        for module in objective.modules():
            if isinstance(module, torch.nn.Dropout):
                module.p = 0
        update(objective, waveform_batch, own, optimizer="sgd")
        assert objective.network.is_gradient_checkpointing == checkpoints
        gradients.append({key: each.grad.cpu() for key, each in objective.named_parameters() if each.requires_grad})
    assert any(key.endswith("q_proj.weight") for key in gradients[0])
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("architecture", [*WAVEFORM_KIN, "OmniASR"])
def test_every_weight_of_a_full_fine_tuning_gets_a_gradient_as_several_ranks_need(
    architecture, waveform_batch, tmp_path
):
    model = open_student(write_architecture(tmp_path / "model", architecture, num_hidden_layers=2), None)
    for frozen in 0, 1:
        objective = CtcObjective(
            model, FinetuneSettings(method="full", frozen_layers=frozen, precision="float32"), MASKS, CPU
        )
        update(objective, waveform_batch, CPU, optimizer="sgd")
        trained = {key: each for key, each in objective.named_parameters() if each.requires_grad}
        assert [key for key, each in trained.items() if each.grad is None] == []
        assert any("attention" in key and "layers.0." in key for key in trained) == (not frozen)


@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_a_checkpoint_holds_bfloat16_and_tied_weights_and_is_never_in_memory(place, device, tmp_path, request):
    def make():
        network = torch.nn.Sequential(*(torch.nn.Linear(2000, 2000) for _ in range(3))).to(device)
        network[1].weight = network[0].weight
        return network, torch.optim.AdamW(network[2:].bfloat16().parameters())

    location = locate(tmp_path / "checkpoint")
    if place == "bucket":
        request.getfixturevalue("proxy")
        (location := locate("s3://bucket/checkpoint")).write(b"the client is made before memory is measured" * 2000)
    (network, optimizer), (other, other_optimizer) = make(), make()
    network[2](torch.ones(2000, dtype=torch.bfloat16, device=device)).sum().backward()
    optimizer.step()
    tracemalloc.start()
    save_checkpoint(location, network, optimizer, {"epoch": 3})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert place == "bucket" or peak < 5e6  # The test's own proxy holds the upload.
    assert safetensors.torch.load(location.read())["network/2.weight"].dtype == torch.bfloat16
    assert load_checkpoint(location, other.cpu(), other_optimizer)["epoch"] == 3
    torch.testing.assert_close(other.state_dict(), network.cpu().state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(
        *(each.state_dict()["state"] for each in (optimizer, other_optimizer)), check_device=False
    )


def test_defaults_follow_the_device_on_which_a_run_began(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sstream.recipe.gpu_defaults.usable_cpus", lambda: 16)

    def chosen(out, device, hours=8.5, **own):
        lengths, group = {"transcribed": 1, "untranscribed": hours - 1}, ProcessGroup(device=torch.device(device))
        return for_device(Changes(own), "lfmmi", lengths, locate(tmp_path / out), sstream.Cluster(0), group).values

    student = {"train.initial.batch_frames": 19200, "train.initial.learning_rate": 0.016}
    assert chosen("a", "cpu") == {} and capsys.readouterr().err == ""
    assert chosen("a", "cuda") == {"runtime.loader_workers": 12}
    assert chosen("b", "cuda") == student | {"runtime.loader_workers": 12}
    assert "train.initial.batch_frames=19200" in capsys.readouterr().err
    assert chosen("b", "cpu") == student
    assert chosen("b", "cpu", **{"train.initial.batch_frames": 600}) == {"train.initial.batch_frames": 600}
    assert chosen("b", "cpu", hours=1000)["network.width"] > Changes({}).config().network.sized_for(1000).width


def test_ranks_that_would_share_a_gpu_are_refused(monkeypatch):
    with pytest.raises(InputError, match="cannot share a GPU"):
        sstream.Cluster(gpus=0.5, train_workers=2)
    monkeypatch.setattr("sstream.runner.runtime.Runtime.check_device", lambda self: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for ranks, device in ("3", "cuda"), ("2", "cuda:0"):
        monkeypatch.setenv("LOCAL_WORLD_SIZE", ranks)
        with pytest.raises(InputError, match="would share a GPU"), join_process_group(device):
            pass


def test_the_wildcard_loss_is_torchs_without_wildcards_and_trains_nothing_under_one(device):
    logits = torch.randn(3, 9, 5, generator=torch.manual_seed(0)).to(device).requires_grad_()
    losses = sstream.wildcard_ctc_loss(logits.log_softmax(dim=2), [9, 9, 2], [[1, 1, 4], [None, None], [1, 2, 3]])
    expected = torch.nn.functional.ctc_loss(logits[0].log_softmax(1).cpu(), torch.tensor([1, 1, 4]), [9], [3], 0, "sum")
    assert (losses[0].item(), losses[2].item()) == (pytest.approx(expected.item()), 0)
    [gradient] = torch.autograd.grad(losses.sum(), logits)
    assert gradient[0].any() and not gradient[2].any() and gradient[1, 4].abs().max() < 0.01
    with pytest.raises(InputError, match="other than the blank"):
        sstream.wildcard_ctc_loss(logits, [9, 9, 9], [[0], [1], [1]])


def test_the_example_of_the_losses_in_the_manual_learns(tone_data, device, tmp_path, monkeypatch):
    settings = {"criterion.kind": "lfmmi", "rounds": 0, "network.layers": 2, "train.seed.batch_frames": 600}
    tones.selftrain(tone_data, tmp_path / "out", settings)
    corpus = sstream.pack(tone_data / "untranscribed", tmp_path / "corpora/calls")
    sstream.decode(tmp_path / "out/models/seed", corpus, layer="decoded", cluster=sstream.Cluster(0))
    page = (Path(__file__).parents[2] / "docs/streaming.md").read_text()
    example = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[2]
    (tmp_path / "example.py").write_text(re.sub("^device = .*", f"device = {device!r}", example, flags=re.MULTILINE))
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    losses = runpy.run_path("example.py")["losses"]
    assert losses[-1] < 0.7 * losses[0]
