"""Train a model's network on aligned and decoded corpora."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from shard_tools.storage import Location
from sstream.features.spectral import FRAME_SECONDS
from sstream.lattice.lattice import Scales
from sstream.models.model import Model
from sstream.models.network import NetworkSettings, make_network
from sstream.models.parts import store_network
from sstream.progress import Progress
from sstream.stream.chunks import Chunks
from sstream.stream.source import Source, check_targets
from sstream.stream.stream import Stream
from sstream.train.loop import Trainer
from sstream.train.priors import mean_posteriors, set_priors
from sstream.train.settings import RuntimeSettings, TrainSettings
from sstream.train.team import Team


def default_epochs(hours: float) -> int:
    return min(max(round(12 * hours**-0.4), 2), 40)


@dataclass(frozen=True)
class Training:
    """A new network for `base`, or with no `architecture` its own network trained further."""

    base: Model
    sources: Sequence[Source]
    architecture: NetworkSettings | None
    settings: TrainSettings
    seed: int

    def run(self, folder: Location, runtime: RuntimeSettings, team: Team, title: str) -> list[dict[str, Any]]:
        """Save the model in `folder`, and return the training curve."""
        base, settings, features = self.base, self.settings, self.sources[0].features
        for source in self.sources:
            assert source.layer is not None
            check_targets(source.layer, base.hmm)
        hours = sum(source.repeats * source.corpus.seconds for source in self.sources) / 3600
        epochs = settings.epochs or default_epochs(hours)
        with torch.random.fork_rng(devices=[]), Progress(title, epochs) as progress:
            torch.manual_seed(self.seed)
            if self.architecture is None:
                network = copy.deepcopy(base.network)
            else:
                network = make_network(self.architecture.sized_for(hours), features.dimension, base.hmm.pdfs)
            frames = settings.chunk_frames or network.settings.usual_chunk_frames
            chunks = Chunks(frames, network.context, settings.buffer_frames * FRAME_SECONDS, settings.lanes)
            stream = self._stream(chunks, rank=team.rank, world_size=team.size, augment=settings.augment)
            trainer = Trainer(network, settings, runtime, team, self.seed)
            history = trainer.train(stream, epochs, folder / "checkpoint.safetensors", progress.update)
            progress.update(epochs, f"{epochs} epochs, loss {history[-1]['loss']:.2f}")
        if team.leads:
            set_priors(network, mean_posteriors(network, self._stream(chunks, world_size=1)))
            model = replace(base.without("gmm"), features=features, scales=Scales(), bfloat16=False)
            model.with_parts(folder, network=store_network(network.cpu())).save(folder)
        return history

    def _stream(self, chunks: Chunks, **options: Any) -> Stream:
        seconds = self.settings.batch_frames * FRAME_SECONDS
        return Stream(self.sources, seed=self.seed, batch_seconds=seconds, chunks=chunks, **options)
