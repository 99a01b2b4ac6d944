"""The processes that torchrun started for one training. Without torchrun, a group of one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as dist

from shard_tools.errors import InputError

_PATIENCE = timedelta(days=7)  # the others wait while the leader decodes


class ProcessGroup(NamedTuple):
    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")

    @property
    def is_main(self) -> bool:
        """The leader alone writes files."""
        return self.rank == 0

    def total(self, values: torch.Tensor) -> torch.Tensor:
        """The sum over all ranks."""
        if self.size > 1:
            dist.all_reduce(values := values.to(self.device, copy=True))
        return values

    def wait(self) -> None:
        """Return when all ranks have come here."""
        self.total(torch.zeros(1)).item()

    def share(self, network: torch.nn.Module) -> torch.nn.Module:
        """The network with its gradients averaged over the ranks."""
        return torch.nn.parallel.DistributedDataParallel(network) if self.size > 1 else network


@contextmanager
def join_process_group(device: str | None) -> Iterator[ProcessGroup]:
    """A process group that exists is used, and left open."""
    chosen = _choose_device(device)
    starts = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if starts:
        dist.init_process_group("nccl" if chosen.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield (
            ProcessGroup(dist.get_rank(), dist.get_world_size(), chosen)
            if dist.is_initialized()
            else ProcessGroup(device=chosen)
        )
    finally:
        if starts:
            dist.destroy_process_group()


def _choose_device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda":
            device = torch.device(
                "cuda", int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
            )
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"the device {name!r} cannot be used: {str(error).splitlines()[0][:200]}") from None
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device
