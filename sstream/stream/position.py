"""Where a stream stands, in memory that its loader workers share, so that it also reaches persistent ones."""

from __future__ import annotations

import os

import torch

_EPOCH, _RESUME_AT, _FINISHED_BY, _BEGUN_AT, _STEPS, _SKIPPED = range(6)
_MAX_WORKERS = 250
_UNKNOWN = -1


class Position:
    """A pass starts at the batch that was resumed to, until one such pass has run to its end."""

    def __init__(self) -> None:
        self._cells = torch.zeros(_SKIPPED + _MAX_WORKERS, dtype=torch.int64).share_memory_()
        self._passes = 0

    @property
    def epoch(self) -> int:
        return int(self._cells[_EPOCH])

    @property
    def begun_at(self) -> int:
        """The first batch of the present pass, or after `move` of the coming one."""
        return int(self._cells[_BEGUN_AT])

    @property
    def next_start(self) -> int:
        return 0 if self._cells[_FINISHED_BY] else int(self._cells[_RESUME_AT])

    @property
    def steps(self) -> int | None:
        """Those taken in this pass, or None if workers run ahead of the consumer."""
        return None if self._cells[_STEPS] == _UNKNOWN else int(self._cells[_STEPS])

    @property
    def skipped(self) -> int:
        return int(self._cells[_SKIPPED:].sum())

    def move(self, epoch: int, batch: int) -> None:
        self._cells[:_SKIPPED] = torch.tensor([epoch, batch, 0, batch, 0])

    def begin(self) -> tuple[int, int]:
        """The first batch of a new pass, and a token that is the same in all of that pass's workers."""
        worker, self._passes = torch.utils.data.get_worker_info(), self._passes + 1
        token = hash((worker.seed - worker.id if worker else os.getpid(), self._passes)) | 1
        start = int(self._cells[_RESUME_AT]) if int(self._cells[_FINISHED_BY]) in (0, token) else 0
        self._cells[_BEGUN_AT], self._cells[_STEPS] = start, _UNKNOWN if worker else 0
        return start, token

    def step(self) -> None:
        self._cells.numpy()[_STEPS] += torch.utils.data.get_worker_info() is None

    def finish(self, token: int) -> None:
        if not self._cells[_FINISHED_BY]:
            self._cells[_FINISHED_BY] = token

    def count_skipped(self) -> None:
        worker = torch.utils.data.get_worker_info()
        self._cells[_SKIPPED + (worker.id % _MAX_WORKERS if worker else 0)] += 1
