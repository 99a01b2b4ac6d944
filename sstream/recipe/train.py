"""Train a model's network on aligned and decoded corpora."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import torch

from shard_tools.errors import InputError
from shard_tools.storage import Location
from shard_tools.subset import select
from sstream.features.settings import FRAME_SECONDS
from sstream.lattice.lattice import Scales
from sstream.models.model import Model
from sstream.models.network import Network, NetworkSettings, SplicedNetwork, make_network
from sstream.models.parts import store_network
from sstream.progress import Progress
from sstream.recipe.stages import layer_key
from sstream.stream.chunks import Chunks
from sstream.stream.source import Source, check_targets
from sstream.stream.stream import Stream
from sstream.train import rbm
from sstream.train.loop import History, Trainer
from sstream.train.objectives import CriterionSettings, CrossEntropy, NoiseContrastive, Objective, TwoOutputs
from sstream.train.priors import mean_posteriors, target_shares
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

_HELD_OUT_ONE_IN = 10
_MAX_HALVING_EPOCHS = 20


def default_epochs(sources: Sequence[Source]) -> int:
    """Fewer for more speech, and half as many for a mix of corpora, most of which is decoded."""
    hours = sum(source.repeats * source.corpus.seconds for source in sources) / 3600
    return min(max(round((12 if len(sources) == 1 else 6) * hours**-0.2), 2), 30)


@dataclass(frozen=True)
class Training:
    """A new network for `base`, or with no `architecture` its own network trained further."""

    base: Model
    sources: Sequence[Source]
    architecture: NetworkSettings | None
    settings: TrainSettings
    criterion: CriterionSettings
    seed: int

    @property
    def identity(self) -> list[object]:
        start = self.architecture.model_dump() if self.architecture else self.base.part_hash("network")
        return [
            list(map(source_key, self.sources)),
            start,
            self.settings.model_dump(),
            self.criterion.model_dump(),
            self.seed,
        ]

    def run(self, folder: Location, runtime: RuntimeSettings, group: ProcessGroup, title: str) -> History:
        """Save the model in `folder`, and return the training curve."""
        settings, kind = self.settings, self.criterion.kind
        for source in self.sources:
            assert source.layer is not None
            check_targets(source.layer, self.base.hmm)
        sources = [source.changed(segments=kind) if kind in ("state", "phone") else source for source in self.sources]
        halves = settings.schedule == "halving"
        epochs = settings.epochs or (_MAX_HALVING_EPOCHS if halves else default_epochs(sources))
        with torch.random.fork_rng(devices=[]), Progress(title, epochs) as progress:
            torch.manual_seed(self.seed)
            network = self._network()
            held_out = None
            ranks = {"rank": group.rank, "world_size": group.size}
            if halves:
                sources[0], held = _hold_out(sources[0])
                held_out = self._stream([held], network, **ranks)
            trainer = Trainer(self._objective(network), settings, runtime, group, self.seed)
            stream = self._stream(sources, network, augment=settings.augment, **ranks)
            history = trainer.train(stream, epochs, folder, held_out, progress.update)
            progress.update(epochs, f"{len(history)} epochs, loss {history[-1]['loss']:.2f}")
        if group.is_main:
            network.log_priors.copy_(self._priors(network, sources).log())
            save_network(self.base, network, folder)
        return history

    def _network(self) -> Network:
        if self.architecture is not None:
            return make_network(self.architecture, self.base.features.dimension, self.base.hmm.pdfs)
        network = copy.deepcopy(self.base.network)
        if self.settings.new_output:
            _spliced(network, "new_output").output.reset_parameters()
        return network

    def _objective(self, network: Network) -> Objective:
        if self.criterion.kind != "nce":
            return TwoOutputs(_spliced(network, "two_outputs")) if self.settings.two_outputs else CrossEntropy(network)
        spliced, noise = _spliced(network, "nce"), self._shares(self.sources, network)
        if self.settings.new_output or not network.log_priors.any():  # its output layer is untrained
            spliced.output.bias.data.copy_(noise.log())
        return NoiseContrastive(spliced, noise, self.criterion.noise_samples)

    def _priors(self, network: Network, sources: Sequence[Source]) -> torch.Tensor:
        if self.criterion.kind in ("state", "phone"):
            return self._shares([source.changed(segments="state") for source in self.sources], network)
        return mean_posteriors(network, self._stream(sources, network, world_size=1))

    def _shares(self, sources: Sequence[Source], network: Network) -> torch.Tensor:
        return target_shares(Stream(sources, seed=self.seed, world_size=1), len(network.log_priors))

    def _stream(self, sources: Sequence[Source], network: Network, **options: Any) -> Stream:
        settings = self.settings
        frames = settings.chunk_frames or network.settings.usual_chunk_frames
        chunks = Chunks(frames, network.context, settings.buffer_frames * FRAME_SECONDS, settings.lanes)
        return Stream(
            sources, seed=self.seed, batch_seconds=settings.batch_frames * FRAME_SECONDS, chunks=chunks, **options
        )


def pretrain_network(
    base: Model,
    sources: Sequence[Source],
    architecture: NetworkSettings,
    settings: rbm.PretrainSettings,
    seed: int,
    folder: Location,
    device: torch.device,
) -> list[list[float]]:
    """Save `base` with a network whose hidden layers are pre-trained, and return their errors."""
    with torch.random.fork_rng(devices=[]), Progress("Pre-training", architecture.layers) as progress:
        torch.manual_seed(seed)
        network = SplicedNetwork(architecture, base.features.dimension, base.hmm.pdfs).to(device)
        seconds, chunks = rbm.BATCH_FRAMES * FRAME_SECONDS, Chunks(1, network.context)
        stream = Stream(sources, seed=seed, batch_seconds=seconds, chunks=chunks, world_size=1)
        errors = rbm.pretrain(network, stream, settings, progress.update)
    save_network(base, network, folder)
    return errors


def source_key(source: Source) -> list[object]:
    """Stands for a source in the inputs of a stage."""
    layers = source.feature_layer, source.layer, source.labelling.lattices if source.labelling else None
    return [*map(layer_key, layers), source.weighting and astuple(source.weighting), source.repeats]


def save_network(base: Model, network: Network, folder: Location) -> None:
    model = replace(base.without("gmm"), scales=Scales(), bfloat16=False)
    model.with_parts(folder, network=store_network(network.cpu())).save(folder)


def _hold_out(source: Source) -> tuple[Source, Source]:
    """Nine tenths of the utterances, and the rest."""
    rest = select(source.corpus, lambda utterance: zlib.crc32(utterance.id.encode()) % _HELD_OUT_ONE_IN > 0)
    held = select(source.corpus, lambda utterance: zlib.crc32(utterance.id.encode()) % _HELD_OUT_ONE_IN == 0)
    if not (rest.shards and held.shards):
        raise InputError(f"{source.corpus.location} is too small to hold a tenth out: use the schedule one_cycle")
    return source.changed(corpus=rest), source.changed(corpus=held, repeats=1)


def _spliced(network: Network, setting: str) -> SplicedNetwork:
    if not isinstance(network, SplicedNetwork):
        raise InputError(f"{setting} works on the output layer, so it cannot go with a network.module of your own")
    return network
