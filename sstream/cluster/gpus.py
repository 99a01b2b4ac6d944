"""A few actors hold the GPUs and run the forward phase, for the many actors that prepare and finish on CPUs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sstream.cluster.connect import prepare_process
from sstream.runner.job import Job


class ForwardActor:
    """Runs the forward phase of one job, and keeps its network on the device."""

    def __init__(self, environment: dict[str, str], job: Job) -> None:
        prepare_process(environment)
        self._phases = job.phases

    def forward(self, batch: list[Any]) -> Sequence[Any]:
        return self._phases.forward(batch)


def forward_on(actor: Any, batch: list[Any]) -> Sequence[Any]:
    import ray

    return list(ray.get(actor.forward.remote(batch)))
