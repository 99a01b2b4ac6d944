"""The processes that torchrun started for one training. Without torchrun, a group of one."""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from shard_tools.errors import InputError
from sstream.runner.runtime import Runtime

_PATIENCE = timedelta(days=7)  # the other ranks wait while the main rank decodes


class ProcessGroup(NamedTuple):
    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")

    @property
    def is_main(self) -> bool:
        """Whether this is the main rank, which alone writes files."""
        return self.rank == 0

    def total(self, values: torch.Tensor) -> torch.Tensor:
        """Return the sum of `values` over all ranks."""
        if self.size > 1:
            dist.all_reduce(values := values.to(self.device, copy=True, non_blocking=self.device.type == "cuda"))
        return values

    def wait(self) -> None:
        """Block until all ranks have reached this call."""
        self.total(torch.zeros(1)).item()

    def share(self, network: torch.nn.Module) -> torch.nn.Module:
        """Wrap the network so that its gradients are averaged over the ranks."""
        return torch.nn.parallel.DistributedDataParallel(network) if self.size > 1 else network


@contextmanager
def join_process_group(device: str | None, main: tuple[str, int] | None = None) -> Iterator[ProcessGroup]:
    """Join torchrun's process group, if there is one. A group that the caller initialised is used, and left open.

    Without torchrun, `main` is the address and port at which rank 0 is to wait for the others.
    """
    chosen = _choose_device(device)
    starts = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if starts:
        dist.init_process_group("nccl" if chosen.type == "cuda" else "gloo", timeout=_PATIENCE, **_meeting_point(main))
    try:
        rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        yield ProcessGroup(rank, size, chosen)
    finally:
        if starts:
            dist.destroy_process_group()


def _meeting_point(main: tuple[str, int] | None) -> dict[str, Any]:
    if main is None:
        return {}
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    # Left to itself, torch would listen on every interface.
    listener = socket.create_server(main).detach() if rank == 0 else None
    store = dist.TCPStore(*main, size, is_master=rank == 0, master_listen_fd=listener)
    return {"store": store, "rank": rank, "world_size": size}


def _choose_device(name: str | None) -> torch.device:
    Runtime(name or "auto").check_device()
    device = Runtime(name or "auto").torch_device
    ranks_here = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if device.type == "cuda" and ranks_here > (torch.cuda.device_count() if device.index is None else 1):
        raise InputError(
            f"{ranks_here} ranks on this machine would share a GPU, which NCCL cannot do. "
            "Start one rank for each GPU, with --device cuda"
        )
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        Runtime(str(device)).check_device()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device
