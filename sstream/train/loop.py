"""Weighted mini-batch training of a network on a stream, on one rank or many."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from itertools import islice
from typing import Any

import numpy as np
import torch

from shard_tools.errors import InputError
from shard_tools.storage import Location
from sstream.criteria.cross_entropy import weighted_cross_entropy
from sstream.models.network import Network
from sstream.stream.batch import Batch
from sstream.stream.stream import Stream
from sstream.train.checkpoint import load_checkpoint, save_checkpoint
from sstream.train.schedule import one_cycle
from sstream.train.settings import RuntimeSettings, TrainSettings
from sstream.train.team import Team


class Trainer:
    """Each update follows the gradient of Σ w·loss / Σ w over its batches on all ranks.

    All that is random is drawn from the seed, the epoch and the batch's number. So a run that goes on from a
    checkpoint, or that spreads the same batches over more ranks, reaches the same weights.
    """

    def __init__(
        self, network: Network, settings: TrainSettings, runtime: RuntimeSettings, team: Team, seed: int
    ) -> None:
        self._network, self._settings, self._runtime, self._team, self._seed = network, settings, runtime, team, seed
        self._own_batches, uneven = divmod(settings.batches_per_update or team.size, team.size)
        if uneven:
            raise InputError(f"batches_per_update must be a multiple of the {team.size} ranks")
        self._optimizer = _make_optimizer(network.to(team.device), settings)
        self._shared = team.share(network)

    def train(
        self, stream: Stream, epochs: int, checkpoint: Location, report: Callable[[float], object] = lambda done: None
    ) -> list[dict[str, Any]]:
        """Returns each epoch's loss and frame accuracy. A rerun goes on from `checkpoint`."""
        record = load_checkpoint(checkpoint, self._network, self._optimizer)
        history, totals = record.get("history", []), np.array(record.get("totals", [0.0] * 3))
        if record:
            stream.load_state_dict(record["stream"])
        self._team.wait()  # the leader must not write before all have read

        def save(steps: int) -> float:
            if self._team.leads:
                record = {"history": history, "totals": totals.tolist(), "stream": stream.state_dict(steps)}
                save_checkpoint(checkpoint, self._network, self._optimizer, record)
            return time.monotonic() + self._runtime.checkpoint_seconds

        due = time.monotonic() + self._runtime.checkpoint_seconds
        self._network.train()
        for epoch in range(len(history), epochs):
            steps = 0
            for batches in _groups(self._load(stream), self._own_batches):
                done = epoch + (batches[0].number - self._team.rank) / stream.batches
                totals += self._update(batches, epoch, self._settings.learning_rate * one_cycle(done / epochs))
                if not math.isfinite(totals[1]):
                    raise InputError(f"training diverged in epoch {epoch + 1}: lower the learning rate")
                steps += len(batches)
                due = save(steps) if time.monotonic() >= due else due
                report(done)
            weight, loss, correct = totals.tolist()
            if not weight:
                raise InputError("no frame has any weight, so there is nothing to train on")
            history.append({"loss": loss / weight, "accuracy": correct / weight, "weight": weight})
            totals[:] = 0
            stream.set_epoch(epoch + 1)
            due = save(0)
        self._network.eval()
        return history

    def _load(self, stream: Stream) -> Iterable[Batch]:
        if not self._runtime.loader_workers:
            return stream
        pinned = self._team.device.type == "cuda"
        return torch.utils.data.DataLoader(stream, None, num_workers=self._runtime.loader_workers, pin_memory=pinned)

    def _update(self, batches: list[Batch], epoch: int, rate: float) -> np.ndarray:
        """Returns the weight, the weighted loss and the weight of the right frames, over all ranks."""
        team, sums = self._team, torch.zeros(2, device=self._team.device)
        weight = team.total(torch.stack([batch.weights.sum() for batch in batches]).sum()).item()
        if not weight:
            return np.zeros(3)
        self._optimizer.zero_grad()
        for batch in batches:
            _seed_torch(team.device, self._seed, epoch, batch.number)
            with nullcontext() if batch is batches[-1] or team.size == 1 else self._shared.no_sync():  # type: ignore[operator]
                on_device = batch.to(team.device, non_blocking=True)
                assert on_device.targets is not None
                logits = self._shared(on_device.features)
                loss = weighted_cross_entropy(logits, on_device.targets, on_device.weights)
                (loss * (team.size / weight)).backward()
            sums += torch.stack([loss.detach(), _right_weight(logits.detach(), on_device.targets, on_device.weights)])
        for group in self._optimizer.param_groups:
            group["lr"] = rate
        self._optimizer.step()
        return np.array([weight, *team.total(sums).tolist()])


def _right_weight(logits: torch.Tensor, targets: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    return (weights * (logits.gather(-1, targets[..., None])[..., 0] == logits.amax(dim=-1))).sum()


def _groups(batches: Iterable[Batch], size: int) -> Iterator[list[Batch]]:
    remaining = iter(batches)
    while group := list(islice(remaining, size)):
        yield group


def _seed_torch(device: torch.device, *numbers: int) -> None:
    seed = int(np.random.SeedSequence(numbers).generate_state(1)[0])
    # torch.manual_seed visits every kind of device, which takes as long as a small batch does.
    (torch.default_generator.manual_seed if device.type == "cpu" else torch.manual_seed)(seed)


def _make_optimizer(network: Network, settings: TrainSettings) -> torch.optim.Optimizer:
    groups = [
        {"params": [p for p in network.parameters() if p.ndim > 1], "weight_decay": settings.weight_decay},
        {"params": [p for p in network.parameters() if p.ndim <= 1], "weight_decay": 0.0},
    ]
    if settings.optimizer == "sgd":
        return torch.optim.SGD(groups, settings.learning_rate, momentum=0.9)
    return torch.optim.AdamW(groups, settings.learning_rate, fused=True)
