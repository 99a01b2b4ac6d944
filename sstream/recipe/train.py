"""Train a model's network on aligned and decoded corpora."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from shard_tools.storage import Location
from sstream.features.spectral import FeatureSettings
from sstream.lattice.lattice import Scales
from sstream.models.model import Model
from sstream.models.network import Network, NetworkSettings
from sstream.models.parts import store_network
from sstream.progress import Progress
from sstream.stream.frames import FrameStream
from sstream.stream.source import Source
from sstream.train.loop import train_network
from sstream.train.settings import TrainSettings


def default_epochs(hours: float) -> int:
    return max(round(12 * hours**-0.4), 2)


def train_model(
    base: Model,
    sources: Sequence[Source],
    architecture: NetworkSettings | None,
    settings: TrainSettings,
    seed: int,
    folder: Location,
    title: str = "Training",
) -> tuple[Model, list[dict[str, Any]]]:
    """`base` with a new network, or with no `architecture` its own network trained further, and the training curve."""
    features = FeatureSettings(**sources[0].features.settings["features"])
    hours = sum(source.repeats * source.targets.corpus.seconds for source in sources) / 3600
    epochs = settings.epochs or min(default_epochs(hours), 40)
    checkpoint = folder / "checkpoint.safetensors"
    with torch.random.fork_rng(devices=[]), Progress(title, epochs) as progress:
        torch.manual_seed(seed)
        if architecture is None:
            network = copy.deepcopy(base.network)
        else:
            network = Network(architecture.sized_for(hours), features.dimension, base.hmm.pdfs)
        chunk_frames = settings.chunk_frames or (16 if network.settings.kind == "tdnn" else 1)
        sizes = network.context, chunk_frames, settings.batch_frames, settings.buffer_frames
        stream = FrameStream(sources, base.hmm, seed, *sizes)
        history = train_network(network, stream, settings, epochs, checkpoint, progress.update)
        progress.update(epochs, f"{epochs} epochs, loss {history[-1]['loss']:.2f}")
    model = replace(base.without("gmm"), features=features, scales=Scales(), bfloat16=False)
    return model.with_parts(folder, network=store_network(network)).save(folder), history
