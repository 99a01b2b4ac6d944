"""A few actors hold the GPUs and run the forward phase, for the many actors that prepare and finish on CPUs."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

from shard_tools.errors import InputError
from sstream.cluster.connect import prepare_process
from sstream.runner.job import Job

CONCURRENT_CALLS = 2


class ForwardActorLostError(OSError):
    """The actor that was to run a batch is gone, so the batch's shard is to be done again."""


class ForwardActor:
    """Runs the forward phase of one job, and keeps its network on the device.

    Ray calls it from `CONCURRENT_CALLS` threads, so that one batch is padded and copied while another is computed.
    """

    def __init__(self, environment: dict[str, str], job: Job) -> None:
        prepare_process(environment)
        self._phases, self._first_call, self._is_loaded = job.phases, threading.Lock(), False

    def forward(self, batch: list[Any]) -> Sequence[Any] | InputError:
        """The first call runs alone, since it loads the network and measures its memory."""
        try:
            with self._first_call:
                if not self._is_loaded:
                    self._phases.runtime.check_device()
                    outputs, self._is_loaded = self._phases.forward(batch), True
                    return outputs
            return self._phases.forward(batch)
        except InputError as error:
            return error  # returned, because Ray would wrap a raised error in a traceback


def forward_on(actor: Any, batch: list[Any]) -> Sequence[Any]:
    import ray

    try:
        outputs = ray.get(actor.forward.remote(batch))
    except ray.exceptions.RayActorError:
        raise ForwardActorLostError from None
    if isinstance(outputs, InputError):
        raise outputs
    return list(outputs)
