"""Run a network on padded batches that are as large as the device's memory allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch

from shard_tools.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_FIRST_GPU_SECONDS, _MOST_GPU_SECONDS = 120.0, 2400.0
_MEMORY_SHARE = 0.35  # An actor that holds a GPU runs two batches at a time.
_LEAST_FILL = 0.8
_BUSY_GPU_SECONDS = 200.0  # A GPU takes about as long for a smaller batch, so up to here padding is free.


class DeviceBatches:
    """Sorts items by length and cuts them into batches. A batch's size is its rows times its longest item's seconds.

    On a GPU, the memory that the first batch takes sets the size of the others. Running out of memory halves it.
    """

    def __init__(self, device: torch.device, cpu_seconds: float, chosen_seconds: float | None = None) -> None:
        self._device, self._is_gpu = device, device.type == "cuda"
        self.seconds = chosen_seconds or (_FIRST_GPU_SECONDS if self._is_gpu else cpu_seconds)
        self._is_settled = bool(chosen_seconds) or not self._is_gpu

    def map(
        self, function: Callable[[list[Item]], Sequence[Result]], items: Sequence[Item], seconds: Sequence[float]
    ) -> list[Result]:
        """Return a result for each item, in order. `function` gets the items of a batch, the longest first."""
        waiting, results = sorted(range(len(items)), key=lambda n: -seconds[n]), dict[int, Result]()
        while waiting:
            batch = waiting[: self._count([seconds[n] for n in waiting])]
            size = len(batch) * seconds[batch[0]]
            try:
                results.update(zip(batch, self._run(function, [items[n] for n in batch], size), strict=True))
                waiting = waiting[len(batch) :]
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise InputError(
                        f"the GPU has too little free memory for even {size:.0f} s of audio. "
                        "Stop its other programs, or use a smaller model or --device cpu"
                    ) from None
                self.seconds, self._is_settled = size / 2, True
        return [results[n] for n in range(len(items))]

    def _count(self, seconds: list[float]) -> int:
        """Return how many of these items make the next batch. It ends where padding would cost more than it saves."""
        most = max(int(self.seconds / max(seconds[0], 1e-3)), 1)
        fewest = int(_BUSY_GPU_SECONDS / max(seconds[0], 1e-3)) if self._is_gpu else 1
        return min(most, max(fewest, sum(each >= _LEAST_FILL * seconds[0] for each in seconds)))

    def _run(
        self, function: Callable[[list[Item]], Sequence[Result]], batch: list[Item], size: float
    ) -> Sequence[Result]:
        if self._is_settled or size < _FIRST_GPU_SECONDS / 2:  # A small batch would measure only the fixed costs.
            return function(batch)
        torch.cuda.reset_peak_memory_stats(self._device)
        before = torch.cuda.memory_allocated(self._device)
        results = function(batch)
        taken = max(torch.cuda.max_memory_allocated(self._device) - before, 1)
        free = torch.cuda.mem_get_info(self._device)[0] + torch.cuda.memory_reserved(self._device) - before
        self.seconds, self._is_settled = min(size * _MEMORY_SHARE * free / taken, _MOST_GPU_SECONDS), True
        return results


def pad_on(device: torch.device, rows: Sequence[np.ndarray], length: int | None = None) -> torch.Tensor:
    """Return waveforms as one float32 tensor on a device, padded with zeros. The host does not wait for the copy."""
    padded = torch.empty(len(rows), length or max(map(len, rows)), pin_memory=device.type == "cuda")
    for target, row in zip(padded.numpy(), rows, strict=True):
        target[: len(row)], target[len(row) :] = row, 0
    return padded.to(device, non_blocking=True)


def length_mask(lengths: np.ndarray, width: int, device: torch.device) -> torch.Tensor:
    """Return booleans [rows, width] that are true within each row's length."""
    return torch.arange(width, device=device) < torch.as_tensor(lengths).to(device, non_blocking=True)[:, None]
