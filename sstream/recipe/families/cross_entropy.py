"""Students that learn frame targets by cross-entropy, and are finished by sequence training (Veselý, 2017)."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.subset import select
from sstream.hmm.topologies import TOPOLOGIES
from sstream.models.hybrid import HybridModel
from sstream.models.labels import check_targets
from sstream.models.model import NewPart
from sstream.models.network import Network
from sstream.recipe.config.config import Config
from sstream.recipe.families.hybrid import HybridFamily
from sstream.recipe.families.sequence import train_on_sequences
from sstream.recipe.network_features import with_network_features
from sstream.recipe.run import Run
from sstream.recipe.training import Criterion, Plan, Training, with_output_layer
from sstream.stream.source import Source
from sstream.stream.stream import Stream
from sstream.train.objectives import CriterionSettings, CrossEntropy, NoiseContrastive, Objective, TwoOutputs
from sstream.train.priors import mean_posteriors, target_shares
from sstream.train.process_group import ProcessGroup

_HELD_OUT_ONE_IN = 10


class CrossEntropyFamily(HybridFamily):
    title = "cross-entropy"
    topology = TOPOLOGIES["three_state"]
    unused = ("finetune.*", "lfmmi.*")
    epoch_minutes = 0.45

    def check(self, config: Config) -> None:
        super().check(config)
        two_outputs = any(stage.two_outputs for _, stage in config.train)
        if config.criterion.kind == "nce" and (config.selection.soft_targets or two_outputs):
            raise InputError("the criterion nce goes with neither soft targets nor two output layers")

    def untrained_model(self, run: Run, gmm: HybridModel) -> HybridModel:
        return with_network_features(run, gmm)

    def lattices(self, run: Run, teacher: HybridModel, labels: Layer, decoded: Layer) -> Layer | None:
        return decoded if run.config.selection.soft_targets else None

    def check_layer(self, layer: Layer, model: HybridModel) -> None:
        check_targets(layer, model)

    def criterion(self, config: Config, sources: Sequence[Source]) -> Criterion:
        return FrameCriterion(config.criterion)

    def refine(
        self, run: Run, name: str, model: HybridModel, untranscribed: bool = False
    ) -> tuple[HybridModel, dict[str, Any]]:
        return train_on_sequences(run, name, model, untranscribed)


@dataclass(frozen=True)
class FrameCriterion:
    settings: CriterionSettings

    def plan(self, training: Training, network: Network, group: ProcessGroup) -> Plan:
        settings, kind, alone = training.settings, self.settings.kind, ProcessGroup()
        by_segments = kind in ("state", "phone")
        sources = [source.changed(segments=kind) if by_segments else source for source in training.sources]
        chunks = training.chunks(settings.chunk_frames or network.settings.usual_chunk_frames, network.context)
        held_out = None
        if settings.schedule == "halving":
            sources[0], held = _hold_out(sources[0])
            held_out = training.stream([held], group, chunks=chunks)

        def finish() -> list[NewPart]:
            if by_segments:
                priors = _target_shares(training, [source.changed(segments="state") for source in training.sources])
            else:
                priors = mean_posteriors(network, training.stream(sources, alone, chunks=chunks))
            network.log_priors.copy_(priors.log())
            return []

        stream = training.stream(sources, group, chunks=chunks, augment=settings.augment)
        return Plan(self._objective(training, network), stream, finish, held_out)

    def _objective(self, training: Training, network: Network) -> Objective:
        if self.settings.kind != "nce":
            return (
                TwoOutputs(with_output_layer(network, "two_outputs"))
                if training.settings.two_outputs
                else CrossEntropy(network)
            )
        spliced, noise = with_output_layer(network, "nce"), _target_shares(training, training.sources)
        if training.settings.new_output or not network.log_priors.any():  # The output layer is untrained.
            spliced.output.bias.data.copy_(noise.log())
        return NoiseContrastive(spliced, noise, self.settings.noise_samples)


def _target_shares(training: Training, sources: Sequence[Source]) -> torch.Tensor:
    return target_shares(Stream(sources, seed=training.seed, world_size=1), training.model.hmm.pdfs)


def _hold_out(source: Source) -> tuple[Source, Source]:
    """Split a source into nine tenths of its utterances to train on, and a held-out tenth."""
    rest = select(source.corpus, lambda utterance: zlib.crc32(utterance.id.encode()) % _HELD_OUT_ONE_IN > 0)
    held = select(source.corpus, lambda utterance: zlib.crc32(utterance.id.encode()) % _HELD_OUT_ONE_IN == 0)
    if not (rest.shards and held.shards):
        raise InputError(f"{source.corpus.location} is too small to hold a tenth out: use the schedule one_cycle")
    return source.changed(corpus=rest), source.changed(corpus=held, repeats=1)
