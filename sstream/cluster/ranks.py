"""Run the ranks of one training on Ray actors, and start them all again from the checkpoint when one dies."""

from __future__ import annotations

import os
import socket
import sys
from collections.abc import Callable
from typing import Any

import psutil
import ray

from shard_tools.errors import InputError
from sstream.cluster.connect import prepare_process
from sstream.cluster.pool import Resources
from sstream.progress import note, report_to
from sstream.train.process_group import ProcessGroup, join_process_group

_MAX_DEATHS = 10
_WARN_AFTER_SECONDS, _POLL_SECONDS = 30.0, 1.0


class RankActor:
    def __init__(self, environment: dict[str, str]) -> None:
        prepare_process(environment)
        self._lines: list[str] = []

    def address(self) -> tuple[str, int]:
        """Return this node's address, and a port that is free on it."""
        host = ray.util.get_node_ip_address()
        with socket.socket() as probe:
            probe.bind((host, 0))
            return host, probe.getsockname()[1]

    def run(
        self, work: Callable[[ProcessGroup], object], rank: int, size: int, main: tuple[str, int]
    ) -> Exception | None:
        """Do one rank's work. A user's error is returned, because Ray would wrap a raised one in a traceback."""
        os.environ.update(RANK=str(rank), WORLD_SIZE=str(size), LOCAL_RANK="0")
        # Gloo would take the address of the host's name, which other nodes often cannot reach.
        own = ray.util.get_node_ip_address()
        for name, addresses in psutil.net_if_addrs().items():
            if any(each.address == own for each in addresses):
                os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
        report_to(self._lines.append)
        try:
            with join_process_group(None, main) as group:
                work(group)
        except InputError as error:
            return error
        return None

    def take_lines(self) -> list[str]:
        """Return the progress messages since the last call."""
        return [self._lines.pop(0) for _ in range(len(self._lines))]


def run_ranks(
    work: Callable[[ProcessGroup], object], size: int, resources: Resources, environment: dict[str, str]
) -> None:
    for deaths in range(1, _MAX_DEATHS + 1):
        actors = [resources.start(RankActor, environment, max_concurrency=2) for _ in range(size)]
        try:
            return _attempt(actors, work, resources)
        except (ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError) as error:
            if deaths == _MAX_DEATHS:
                raise InputError(f"training lost a worker {deaths} times. The last: {error}") from None
            note("A training worker was lost, so all start again from the last checkpoint")
        finally:
            for actor in actors:
                ray.kill(actor)


def _attempt(actors: list[Any], work: Callable[[ProcessGroup], object], resources: Resources) -> None:
    addresses = [actor.address.remote() for actor in actors]
    if ray.wait(addresses, num_returns=len(actors), timeout=_WARN_AFTER_SECONDS)[1]:
        note(f"Waiting until {len(actors)} training workers each have {resources}")
    main = ray.get(addresses)[0]
    running = [actor.run.remote(work, rank, len(actors), main) for rank, actor in enumerate(actors)]
    while running:
        done, running = ray.wait(running, timeout=_POLL_SECONDS)
        sys.stderr.writelines(f"{line}\n" for line in ray.get(actors[0].take_lines.remote()))
        try:
            errors = ray.get(done)
        except ray.exceptions.RayTaskError:
            # A rank fails when its peer dies, often before Ray has noticed the death. Then this call raises that.
            ray.get([actor.take_lines.remote() for actor in actors])
            raise
        for error in filter(None, errors):
            raise error
