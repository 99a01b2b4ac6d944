"""A stream's position, kept in shared memory so that changes also reach persistent loader workers."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import torch

_EPOCH, _RESUME_AT, _FINISHED_BY, _BEGUN_AT, _STEPS, _SKIPPED = range(6)
_MAX_WORKERS = 250
_UNKNOWN = -1


@dataclass
class WorkerPass:
    """A pass as one loader worker sees it. It began at the batch `start`, and the worker has given `steps` batches."""

    epoch: int
    start: int
    steps: int = 0


class Position:
    """The epoch and the batch at which a stream stands. A pass is one iteration over the stream.

    After a resume, every pass starts at the resumed batch until one pass has run to its end. Later passes start at
    batch 0.
    """

    def __init__(self) -> None:
        self._cells = torch.zeros(_SKIPPED + _MAX_WORKERS, dtype=torch.int64).share_memory_()
        self._passes = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy gets shared memory of its own. A loader worker's cells are in shared memory already."""
        vars(self).update(state)
        self._cells.share_memory_()

    @property
    def epoch(self) -> int:
        return int(self._cells[_EPOCH])

    @property
    def begun_at(self) -> int:
        """The first batch of the present pass or, after `move`, of the coming pass."""
        return int(self._cells[_BEGUN_AT])

    @property
    def next_start(self) -> int:
        """The batch at which the next pass will start."""
        return 0 if self._cells[_FINISHED_BY] else int(self._cells[_RESUME_AT])

    @property
    def steps(self) -> int | None:
        """The number of batches yielded in this pass, or None if loader workers run ahead of the consumer."""
        return None if self._cells[_STEPS] == _UNKNOWN else int(self._cells[_STEPS])

    @property
    def skipped(self) -> int:
        """The number of failed reads that were skipped, summed over the loader workers."""
        return int(self._cells[_SKIPPED:].sum())

    def move(self, epoch: int, batch: int) -> None:
        """Make the next pass start at `batch` of `epoch`."""
        self._cells[:_SKIPPED] = torch.tensor([epoch, batch, 0, batch, 0])

    def begin(self) -> tuple[int, int]:
        """Start a pass. Returns its first batch, and an id that is the same in all workers of the pass."""
        worker, self._passes = torch.utils.data.get_worker_info(), self._passes + 1
        pass_id = hash((worker.seed - worker.id if worker else os.getpid(), self._passes)) | 1
        start = int(self._cells[_RESUME_AT]) if int(self._cells[_FINISHED_BY]) in (0, pass_id) else 0
        self._cells[_BEGUN_AT], self._cells[_STEPS] = start, _UNKNOWN if worker else 0
        return start, pass_id

    def step(self) -> None:
        """Count a yielded batch, except in a loader worker."""
        if torch.utils.data.get_worker_info() is None:
            self._cells.numpy()[_STEPS] += 1

    def finish(self, pass_id: int) -> None:
        """Record that a pass has run to its end. A worker of the same pass that starts late still resumes."""
        if not self._cells[_FINISHED_BY]:
            self._cells[_FINISHED_BY] = pass_id

    def count_skipped(self) -> None:
        worker = torch.utils.data.get_worker_info()
        self._cells[_SKIPPED + (worker.id % _MAX_WORKERS if worker else 0)] += 1
