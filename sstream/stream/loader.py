"""A data loader for training loops that own the loop, such as Lightning's and Accelerate's."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from torch.utils.data import DataLoader

from sstream.stream.batch import Batch
from sstream.stream.stream import Stream


class Loader(DataLoader[Batch]):
    """A `DataLoader` of a stream's batches. Each pass is the next epoch, and the state counts the batches taken.

    `options` are those of `DataLoader`, such as `num_workers`. The state is the same on every rank, and restores any
    number of ranks and workers. Epochs of a large corpus differ by a few batches, and frameworks ask for the length
    only once. So after `len` has been called, each epoch is filled up to that length with batches that have no weight.

    >>> trainer.fit(module, Loader(stream, num_workers=2), ckpt_path="last")
    """

    # Accelerate's `prepare` then leaves the loader as it is. The stream shares its batches out over the ranks itself.
    _is_accelerate_prepared = True

    def __init__(self, stream: Stream, **options: Any) -> None:
        super().__init__(stream, batch_size=None, **options)
        self._stream, self._length = stream, 0
        self._taken: int | None = None  # in the present pass, if one has begun
        self._is_at_end = False

    def __len__(self) -> int:
        self._length = self._length or self._stream._most_steps()
        return self._length

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        if self._taken:
            self._stream.set_epoch(self._stream.epoch + 1)
        self._taken, self._is_at_end = 0, False
        steps, whole = self._stream._steps(self._stream._position.next_start), self._stream._steps(0)
        if 0 < self._length < whole:
            warnings.warn(
                f"this epoch has {whole} steps, so a loop that stops at {self._length} loses some", stacklevel=2
            )
        return self._pass(super().__iter__(), steps, max(self._length - whole, 0))

    def _pass(self, batches: Iterator[Batch], steps: int, fillers: int) -> Iterator[Batch]:
        for self._taken, batch in enumerate(batches, 1):
            self._is_at_end = self._taken == steps and not fillers
            yield batch
        for left in reversed(range(fillers)):
            self._taken, self._is_at_end = (self._taken or 0) + 1, not left
            yield self.collate_fn(self._stream._filler())  # type: ignore[arg-type]

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of the next pass."""
        if epoch != self._stream.epoch or self._taken:
            self._taken, self._is_at_end = None, False
        self._stream.set_epoch(epoch)

    def state_dict(self) -> dict[str, Any]:
        state = self._stream.state_dict(min(self._taken or 0, self._stream._steps(self._stream._position.begun_at)))
        return state | {"epoch": self._stream.epoch + 1, "batch": 0} if self._is_at_end else state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._stream.load_state_dict(state)
        self._taken, self._is_at_end = None, False
