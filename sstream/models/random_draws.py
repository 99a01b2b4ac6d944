"""The random numbers of a forward pass. A thread that has some rows of a batch draws what the whole batch would."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch


class _Part(NamedTuple):
    generator: torch.Generator
    rows: slice
    batch_rows: int


_part: ContextVar[_Part | None] = ContextVar("part", default=None)


@contextmanager
def drawing_for(rows: slice, batch_rows: int) -> Iterator[None]:
    """Draw from a copy of torch's generator for the CPU, which stays as it is, and keep what is drawn for `rows`."""
    generator = torch.Generator()
    generator.set_state(torch.get_rng_state())
    token = _part.set(_Part(generator, rows, batch_rows))
    try:
        yield
    finally:
        _part.reset(token)


def integer_below(limit: int) -> int:
    """Draw one number for the whole batch."""
    part = _part.get()
    return int(torch.randint(limit, (), generator=part.generator if part else None))


def uniform_for_rows(x: torch.Tensor) -> torch.Tensor:
    """Draw [rows, 1, units] for `x` [rows, frames, units]."""
    if (part := _part.get()) is None:
        return torch.rand(len(x), 1, x.shape[2], device=x.device)
    return torch.rand(part.batch_rows, 1, x.shape[2], generator=part.generator)[part.rows]
