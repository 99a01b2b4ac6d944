"""Train on a CPU with a thread for each part of a batch's rows.

torch shares out every single operation between its threads. In a small network those are so short that the threads
mostly wait for each other's results. Here each thread takes its rows through the whole forward and backward pass.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from sstream.criteria.lanes import LANES
from sstream.models.random_draws import drawing_for
from sstream.stream.batch import Batch
from sstream.train.objectives import Objective, Outcome

_MAX_PARTS = 4  # A default batch of LF-MMI has 32 chunks, and the denominator takes `LANES` at a time.


class RowThreads:
    def __init__(self, pool: ThreadPoolExecutor, parts: int) -> None:
        self.map, self._parts = pool.map, parts

    def backward(self, objective: Objective, batch: Batch, scale: float) -> Outcome:
        """Add the gradient of `scale` times the loss to the parameters. Up to rounding, it is that of one pass."""
        parameters, count = [each for each in objective.parameters() if each.requires_grad], len(batch.features)
        size = -(-count // self._parts)

        def one_part(first: int) -> tuple[Outcome, tuple[torch.Tensor, ...]]:
            rows = slice(first, first + size)
            with drawing_for(rows, count):
                outcome = objective(_rows_of(batch, rows))
            return outcome, torch.autograd.grad(outcome.loss * scale, parameters)

        outcomes, gradients = zip(*self.map(one_part, range(0, count, size)), strict=True)
        for parameter, first, *others in zip(parameters, *gradients, strict=True):
            total = sum(others, first).contiguous()
            parameter.grad = total if parameter.grad is None else parameter.grad + total
        losses, rights, dropped = zip(*outcomes, strict=True)
        return Outcome(torch.stack(losses).sum(), torch.stack(rights).sum(), sum(dropped))


@contextmanager
def row_threads(rows: int) -> Iterator[RowThreads | None]:
    """Share out torch's threads for batches of this many rows. Yields None if there would be only one part."""
    threads = torch.get_num_threads()
    parts = max(n for n in range(1, _MAX_PARTS + 1) if threads % n == 0 and (n == 1 or n * LANES <= rows))
    if parts == 1:
        yield None
        return
    torch.set_num_threads(threads // parts)
    try:
        with ThreadPoolExecutor(parts) as pool:
            yield RowThreads(pool, parts)
    finally:
        torch.set_num_threads(threads)


def _rows_of(batch: Batch, rows: slice) -> Batch:
    by_row: dict[str, Any] = {name: x[rows] for name, x in vars(batch).items() if isinstance(x, torch.Tensor | list)}
    return replace(batch, **by_row)
