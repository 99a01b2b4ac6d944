"""Weighted mini-batch training of a network on a stream of frames."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import torch

from shard_tools.errors import InputError
from shard_tools.storage import Location
from sstream.criteria.cross_entropy import weighted_cross_entropy
from sstream.features.augment import augment
from sstream.models.network import Network
from sstream.stream.frames import FrameStream
from sstream.train.checkpoint import load_checkpoint, save_checkpoint
from sstream.train.schedule import one_cycle
from sstream.train.settings import TrainSettings

_PRIOR_FRAMES = 200_000
_PRIOR_FLOOR = 0.01  # as a share of the even prior; it keeps unseen pdfs from scoring well


def train_network(
    network: Network,
    stream: FrameStream,
    settings: TrainSettings,
    epochs: int,
    checkpoint: Location,
    report: Callable[[float], object] = lambda epochs_done: None,
) -> list[dict[str, Any]]:
    """Train, set the priors, and return each epoch's loss and frame accuracy. A rerun goes on from `checkpoint`."""
    optimizer = _make_optimizer(network, settings)
    history = load_checkpoint(checkpoint, network, optimizer)
    network.train()
    for epoch in range(len(history), epochs):
        torch.manual_seed(int(np.random.SeedSequence([stream.seed, epoch]).generate_state(1)[0]))
        totals = np.zeros(3)
        for batch in stream.epoch(epoch):
            features, targets, weights = map(torch.from_numpy, batch[:3])
            for group in optimizer.param_groups:
                group["lr"] = settings.learning_rate * one_cycle((epoch + batch.progress) / epochs)
            logits = network(augment(features, settings.augment))
            loss = weighted_cross_entropy(logits, targets, weights)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            correct = logits.detach().numpy().argmax(axis=2) == batch.targets
            totals += batch.weights.sum(), loss.item() * batch.weights.sum(), batch.weights[correct].sum()
            report(epoch + batch.progress)
        weight, loss_sum, correct_sum = totals.tolist()
        if not weight:
            raise InputError("no frame has any weight, so there is nothing to train on")
        if not math.isfinite(loss_sum):
            raise InputError(f"training diverged in epoch {epoch + 1}: lower the learning rate")
        history.append({"loss": loss_sum / weight, "accuracy": correct_sum / weight, "weight": weight})
        save_checkpoint(checkpoint, network, optimizer, history)
    estimate_priors(network.eval(), stream)
    return history


@torch.no_grad()
def estimate_priors(network: Network, stream: FrameStream) -> None:
    """The network's weighted mean posterior. Unlike counts of targets, it stays right after re-tuning."""
    mass = torch.zeros(len(network.log_priors), dtype=torch.float64)
    for batch in islice(stream.epoch(0), math.ceil(_PRIOR_FRAMES / stream.batch_frames)):
        posteriors = network(torch.from_numpy(batch.features)).softmax(dim=2)
        mass += torch.from_numpy(batch.weights).flatten() @ posteriors.flatten(0, 1)
    network.log_priors.copy_((mass / mass.sum()).clamp(min=_PRIOR_FLOOR / len(mass)).log())


def _make_optimizer(network: Network, settings: TrainSettings) -> torch.optim.Optimizer:
    groups = [
        {"params": [p for p in network.parameters() if p.ndim > 1], "weight_decay": settings.weight_decay},
        {"params": [p for p in network.parameters() if p.ndim == 1], "weight_decay": 0.0},
    ]
    if settings.optimizer == "sgd":
        return torch.optim.SGD(groups, settings.learning_rate, momentum=0.9)
    return torch.optim.AdamW(groups, settings.learning_rate, fused=True)
