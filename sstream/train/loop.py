"""Weighted mini-batch training of a network on a stream, on one rank or many."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch

from shard_tools.errors import InputError
from shard_tools.storage import Location
from sstream.stream.batch import Batch
from sstream.stream.stream import Stream
from sstream.train.checkpoint import load_checkpoint, save_checkpoint
from sstream.train.objectives import Objective, Outcome
from sstream.train.optimizers import Muon, make_optimizer
from sstream.train.process_group import ProcessGroup
from sstream.train.row_threads import RowThreads, row_threads
from sstream.train.schedule import halving, one_cycle
from sstream.train.settings import RuntimeSettings, TrainSettings

History = list[dict[str, float]]

_UPDATES_BETWEEN_READS = 50  # on a GPU, where reading a loss makes the host wait


class DivergedError(InputError):
    """The loss is no longer finite, or has run away. The argument says which."""

    def __str__(self) -> str:
        return f"training diverged, since {self.args[0]}: lower the learning rate"


class Trainer:
    """Trains an objective. Each update follows the gradient of Σ w·loss / Σ w over its batches on all ranks.

    Every random draw depends only on the seed, the epoch and the batch's number. So a run that resumes from a
    checkpoint, or that spreads the same batches over more ranks, reaches the same weights.
    """

    def __init__(
        self, objective: Objective, settings: TrainSettings, runtime: RuntimeSettings, group: ProcessGroup, seed: int
    ) -> None:
        self._objective, self._settings, self._runtime = objective, settings, runtime
        self._group, self._seed = group, seed
        self._own_batches, uneven = divmod(settings.batches_per_update or group.size, group.size)
        if uneven:
            raise InputError(f"batches_per_update must be a multiple of the {group.size} ranks")
        self._optimizer = make_optimizer(objective.to(group.device), settings)
        self._shared: Any = group.share(objective)
        self._threads: RowThreads | None = None

    def train(
        self,
        stream: Stream,
        epochs: int,
        folder: Location,
        held_out: Stream | None = None,
        report: Callable[[float], object] = lambda done: None,
        watch: Callable[[float, float], object] = lambda weight, loss: None,
    ) -> History:
        """Train, and return each epoch's loss and frame accuracy. A rerun resumes from the checkpoint in `folder`.

        With `held_out`, the held-out loss decides when the learning rate halves, an epoch that raises that loss is
        undone, and `epochs` is an upper limit. `watch` is given each update's weight and weighted loss over all ranks.
        """
        checkpoint = folder / "checkpoint.safetensors"
        record = load_checkpoint(checkpoint, self._objective, self._optimizer)
        history, totals = record.get("history", []), np.zeros(5)
        totals[: len(record.get("totals", ()))] = record.get("totals", ())  # The first release counted no updates.
        if record:
            stream.load_state_dict(record["stream"])
        self._group.wait()  # the main rank must not write the checkpoint before all ranks have read it

        def save(steps: int) -> float:
            self._save(checkpoint, {"history": history, "totals": totals.tolist(), "stream": stream.state_dict(steps)})
            return time.monotonic() + self._runtime.checkpoint_seconds

        def read(updates: list[torch.Tensor], epoch: int) -> None:
            for update in torch.stack(updates).tolist() if updates else ():
                totals[:] += update
                if not math.isfinite(totals[1]):
                    raise DivergedError(f"its loss is not finite in epoch {epoch + 1}")
                watch(update[0], update[1])
            updates.clear()

        due = time.monotonic() + self._runtime.checkpoint_seconds
        for epoch in range(len(history), epochs):
            if not (share := halving(entry["held_out"] for entry in history) if held_out is not None else 1.0):
                break
            self._objective.train()
            steps, unread = 0, list[torch.Tensor]()
            with self._sharing_out_rows():
                for batches in _groups(self._load(stream), self._own_batches):
                    done = epoch + (batches[0].number - self._group.rank) / stream.batches
                    rate_share = share if held_out is not None else one_cycle(done / epochs)
                    unread.append(self._update(batches, epoch, rate_share))
                    steps += len(batches)
                    if self._group.device.type == "cpu" or len(unread) == _UPDATES_BETWEEN_READS:
                        read(unread, epoch)
                        due = save(steps) if time.monotonic() >= due else due
                        report(done)
            read(unread, epoch)
            weight, loss, correct, dropped, updates = totals.tolist()
            if not weight:
                raise InputError("no frame has any weight, so there is nothing to train on")
            judged = {"held_out": self._keep_the_best(held_out, history, folder)} if held_out is not None else {}
            means = {"loss": loss / weight, "accuracy": correct / weight}
            counts = {"weight": weight, "dropped": dropped, "batches": stream.batches, "updates": updates}
            history.append(means | counts | judged)
            totals[:] = 0
            stream.set_epoch(epoch + 1)
            due = save(0)
        self._objective.eval()
        return history

    @contextmanager
    def _sharing_out_rows(self) -> Iterator[None]:
        """On a single rank's CPU, give each thread some rows of every batch, and some of Muon's matrices."""
        frames, is_alone = self._objective.row_frames, self._group.size == 1 and self._group.device.type == "cpu"
        with row_threads(self._settings.batch_frames // frames if frames and is_alone else 1) as self._threads:
            if isinstance(self._optimizer, Muon):
                self._optimizer.map = self._threads.map if self._threads else map
            yield

    def _load(self, stream: Stream) -> Iterable[Batch]:
        """Loader workers collate the batches into pinned memory, from which they are copied while the device works."""
        collate, workers, device = self._objective.collate, self._runtime.loader_workers, self._group.device
        stream.defers_distortion, is_pinned = device.type != "cpu", device.type == "cuda"
        if not workers:
            return (collate(batch).pin_memory() if is_pinned else collate(batch) for batch in stream)
        options: dict[str, Any] = {"collate_fn": collate, "pin_memory": is_pinned, "prefetch_factor": 4}
        return torch.utils.data.DataLoader(stream, None, num_workers=workers, **options)

    def _update(self, batches: list[Batch], epoch: int, rate_share: float) -> torch.Tensor:
        """Take a step if any frame has weight. Return that weight, the `Outcome` of all ranks, and the steps taken.

        The result stays on the device. So does the weight of several GPUs, which then take a step even if it is 0.
        """
        group, sums = self._group, torch.zeros(5, device=self._group.device)
        weight = group.total(torch.stack([batch.weights.sum() for batch in batches]).sum())
        if weight.is_cpu and not weight:
            return sums
        scale = group.size / (weight.item() if weight.is_cpu else weight.clamp(min=1e-20))
        self._optimizer.zero_grad()
        for batch in batches:
            _seed_torch(group.device, self._seed, epoch, batch.number)
            with nullcontext() if batch is batches[-1] or group.size == 1 else self._shared.no_sync():
                loss, right, dropped = self._backward(batch, scale)
            for place, value in enumerate((loss.detach(), right, dropped), 1):
                sums[place].add_(value)
        if self._settings.max_gradient_norm:
            torch.nn.utils.clip_grad_norm_(self._objective.parameters(), self._settings.max_gradient_norm)
        for parameters in self._optimizer.param_groups:
            parameters["lr"] = self._settings.learning_rate * rate_share
        self._optimizer.step()
        self._objective.constrain()
        sums = group.total(sums)
        sums[0].add_(weight)
        sums[4].add_(1)
        return sums

    def _backward(self, batch: Batch, scale: Any) -> Outcome:
        if self._threads:
            return self._threads.backward(self._objective, batch, scale)
        batch = batch.to(self._group.device, non_blocking=True)
        if batch.distortion is not None:
            batch = replace(batch, features=batch.distortion.apply(batch.features))
        outcome = self._shared(batch)
        (outcome.loss * scale).backward()
        return outcome

    @torch.no_grad()
    def _keep_the_best(self, held_out: Stream, history: History, folder: Location) -> float:
        """Return the held-out loss. Save the weights if the loss is the lowest so far, and else restore the best."""
        device, sums = self._group.device, torch.zeros(2, dtype=torch.float64)
        for batch in map(self._objective.collate, held_out):
            _seed_torch(device, self._seed, batch.number)
            sums += torch.stack([self._objective.eval()(batch.to(device))[0].cpu(), batch.weights.sum()])
        total, weight = self._group.total(sums).tolist()
        if not weight:
            raise InputError("no held-out frame has any weight: use more transcribed speech, or the schedule one_cycle")
        if all(total / weight < entry["held_out"] for entry in history):
            self._save(folder / "best.safetensors", {})
        else:
            load_checkpoint(folder / "best.safetensors", self._objective, self._optimizer)
        self._group.wait()
        return float(total / weight)

    def _save(self, location: Location, record: dict[str, Any]) -> None:
        if self._group.is_main:
            save_checkpoint(location, self._objective, self._optimizer, record)


def _groups(batches: Iterable[Batch], size: int) -> Iterator[list[Batch]]:
    remaining = iter(batches)
    while group := list(islice(remaining, size)):
        yield group


def _seed_torch(device: torch.device, *numbers: int) -> None:
    seed = int(np.random.SeedSequence(numbers).generate_state(1)[0])
    # torch.manual_seed visits every kind of device, which takes as long as a small batch does.
    (torch.default_generator.manual_seed if device.type == "cpu" else torch.manual_seed)(seed)
