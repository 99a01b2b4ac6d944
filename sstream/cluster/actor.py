"""The process that does the work. It outlives a job, so that a recipe starts its interpreters only once."""

from __future__ import annotations

import os
from typing import Any

from shard_tools.errors import InputError
from sstream.cluster.agenda import Task
from sstream.cluster.calls import Call
from sstream.cluster.job import fill_shard


class ShardActor:
    def __init__(self, environment: dict[str, str]) -> None:
        os.environ.update(environment)
        self._reference: Any = None
        self._job: Any  # a Job, or the function of a Call

    def ready(self) -> None:
        """Returns once the actor has a place in the cluster."""

    def run(self, wrapped: list[Any], task: Task | Call, crashed: set[int]) -> Any:
        """`wrapped` holds the job's reference, in a list so that Ray does not fetch the job for every task."""
        import ray

        [reference] = wrapped
        if reference != self._reference:
            self._reference, self._job = reference, ray.get(reference)
        try:
            if isinstance(task, Call):
                return self._job(task.argument)
            if task.probe is None:
                return fill_shard(self._job, task.shard, crashed)
            list(self._job.rows(task.shard, [task.probe]))
        except (InputError, OSError) as error:
            return error  # returned, because Ray would wrap a raised error in a traceback
        return None
