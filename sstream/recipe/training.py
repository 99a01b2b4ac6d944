"""The training stage that all networks share. A `Criterion` supplies the parts that depend on the loss."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch

from shard_tools.errors import InputError
from shard_tools.manifest import encode_json
from shard_tools.storage import Location
from sstream.features.settings import FRAME_SECONDS
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model, NewPart
from sstream.models.network import Network, NetworkSettings, SplicedNetwork, make_network
from sstream.models.parts import store_network
from sstream.progress import Progress, note
from sstream.recipe.features import source_for
from sstream.recipe.run import Run
from sstream.stream.chunks import Chunks
from sstream.stream.source import Source
from sstream.stream.stream import Stream
from sstream.train.loop import Trainer
from sstream.train.objectives import Objective
from sstream.train.process_group import ProcessGroup
from sstream.train.rbm import BATCH_FRAMES, PretrainSettings, pretrain
from sstream.train.settings import RuntimeSettings, TrainSettings

_MAX_HALVING_EPOCHS = 20
_FEWEST_BATCHES = 1200


def default_epochs(hours: float, corpora: int, settings: TrainSettings) -> int:
    """The number falls with more speech, and is halved for a mix of corpora, most of which is decoded speech.

    Muon needs a quarter fewer. Very little speech gets more, so that large batches do not leave too few updates.
    """
    usual = (12 if corpora == 1 else 6) * hours**-0.2 * (0.75 if settings.optimizer == "muon" else 1)
    enough = _FEWEST_BATCHES * settings.batch_frames * FRAME_SECONDS / (3600 * hours)
    return min(round(max(usual, enough, 2)), 30)


class Plan(NamedTuple):
    """The loss and the data of one training.

    `finish` runs on the main rank after training. It sets the network's priors, and returns any further model parts.
    """

    objective: Objective
    stream: Stream
    finish: Callable[[], list[NewPart]] = list
    held_out: Stream | None = None


class Criterion(Protocol):
    """A training criterion. It must be a frozen dataclass, because its fields are part of the stage's cache key."""

    def plan(self, training: Training, network: Network, group: ProcessGroup) -> Plan: ...


@dataclass(frozen=True)
class Training:
    """The inputs of a training stage: a new network for `model`, or with no `architecture` its own trained further."""

    model: HybridModel
    sources: Sequence[Source]
    architecture: NetworkSettings | None
    settings: TrainSettings
    criterion: Criterion
    seed: int
    whole_utterances: bool = False

    @property
    def epochs(self) -> int:
        if self.settings.epochs or self.settings.schedule == "halving":
            return self.settings.epochs or _MAX_HALVING_EPOCHS
        hours = sum(source.repeats * source.corpus.seconds for source in self.sources) / 3600
        return default_epochs(hours, len(self.sources), self.settings)

    def first_network(self) -> Network:
        """Return the network that training starts from."""
        if self.architecture is not None:
            hmm = self.model.hmm
            return make_network(self.architecture, self.model.frontend.dimension, hmm.pdfs, hmm.frame_subsampling)
        network = copy.deepcopy(self.model.network)
        if self.settings.new_output:
            with_output_layer(network, "new_output").output.reset_parameters()
        return network

    def chunks(self, frames: int, context: int) -> Chunks | None:
        if self.whole_utterances:
            return None
        buffer_seconds = self.settings.buffer_frames * self.model.features.frame_seconds
        return Chunks(frames, context, buffer_seconds, self.settings.lanes)

    def stream(self, sources: Sequence[Source], group: ProcessGroup, **options: Any) -> Stream:
        options = {"batch_seconds": self.settings.batch_frames * self.model.features.frame_seconds} | options
        return Stream(sources, seed=self.seed, rank=group.rank, world_size=group.size, **options)


def fit(folder: Location, training: Training, runtime: RuntimeSettings, group: ProcessGroup, title: str) -> None:
    """Train the network, and save the model in `folder` with its training curve."""
    with torch.random.fork_rng(devices=[]), Progress(title, training.epochs, done=None) as progress:
        torch.manual_seed(training.seed)
        network = training.first_network()
        plan = training.criterion.plan(training, network, group)
        trainer = Trainer(plan.objective, training.settings, runtime, group, training.seed)
        history = trainer.train(plan.stream, training.epochs, folder, plan.held_out, progress.update)
        progress.update(training.epochs, f"loss {history[-1]['loss']:.3f} in epoch {len(history)}")
    if dropped := history[-1]["dropped"]:
        note(f"{dropped:.0f} chunks or utterances of the last epoch had no path that the loss allows, and were dropped")
    if group.is_main:
        training.model.with_parts(folder, *plan.finish(), HybridModel.weights.of(store_network(network.cpu()))).save(
            folder
        )
        (folder / "curve.json").write(encode_json({"epochs": history}))


def train(
    run: Run,
    name: str,
    model: HybridModel,
    sources: Sequence[Source],
    settings: TrainSettings,
    criterion: Criterion,
    fresh: bool = True,
    seed: int = 0,
) -> HybridModel:
    """Return `model` with a new network, or with `fresh=False` with its own network trained further.

    `seed` is added to the run's random seed.
    """
    config, architecture = run.config, run.architecture if fresh else None
    start = model.only(Model.hmm) if fresh else model.only(Model.hmm, HybridModel.weights, HybridModel.denominator)
    training = Training(start, sources, architecture, settings, criterion, config.seed + seed)
    if fresh and config.pretrain.data != "none":
        roles = run.training_roles if config.pretrain.data == "all" else run.training_roles[:1]
        audio = [source_for(run, role, None, model) for role in roles]
        arguments = start, audio, run.architecture, config.pretrain, config.seed, run.group
        folder = run.stages.run("pretrain", _pretrain, *arguments)
        training = replace(training, model=read_hybrid(folder), architecture=None)
    trained = model.without(HybridModel.gmm).with_parts_of(
        read_hybrid(run.train(name, fit, training, title=f"Training ({name})"))
    )
    return replace(trained, search=config.search, scales=config.search.scales, bfloat16=False)


def with_output_layer(network: Network, setting: str) -> SplicedNetwork:
    """Return `network` if it is a built-in kind, whose output layer is known. Otherwise refuse `setting`."""
    if not isinstance(network, SplicedNetwork):
        raise InputError(f"{setting} works on the output layer, so it cannot go with a network.module of your own")
    return network


def _pretrain(
    folder: Location,
    model: HybridModel,
    sources: Sequence[Source],
    architecture: NetworkSettings,
    settings: PretrainSettings,
    seed: int,
    group: ProcessGroup,
) -> None:
    """Save `model` with a network whose hidden layers are pre-trained as RBMs, on the main rank."""
    if not group.is_main:
        return
    with torch.random.fork_rng(devices=[]), Progress("Pre-training", architecture.layers) as progress:
        torch.manual_seed(seed)
        network = SplicedNetwork(architecture, model.frontend.dimension, model.hmm.pdfs).to(group.device)
        seconds, chunks = BATCH_FRAMES * model.features.frame_seconds, Chunks(1, network.context)
        stream = Stream(sources, seed=seed, batch_seconds=seconds, chunks=chunks, world_size=1)
        pretrain(network, stream, settings, progress.update)
    model.with_parts(folder, HybridModel.weights.of(store_network(network.cpu()))).save(folder)
