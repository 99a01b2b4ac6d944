"""The Ray actor that runs tasks. An actor outlives a job, so that a recipe starts its Python processes only once."""

from __future__ import annotations

from functools import partial
from typing import Any

from shard_tools.errors import InputError
from sstream.cluster.agenda import Task
from sstream.cluster.calls import Call
from sstream.cluster.connect import prepare_process
from sstream.cluster.gpus import forward_on
from sstream.runner.job import fill_shard


class ShardActor:
    def __init__(self, environment: dict[str, str]) -> None:
        prepare_process(environment)
        self._reference: Any = None
        self._job: Any  # a Job, or the function of a Call

    def ready(self) -> None:
        """Do nothing. The call returns once Ray has scheduled and started the actor."""

    def run(self, wrapped: list[Any], task: Task | Call, crashed: set[int], forward_actor: Any) -> Any:
        """Run one task of a job, leaving out the `crashed` utterances. A probe returns None.

        `wrapped` holds the job's object reference, in a list so that Ray does not fetch the job for every task.
        """
        import ray

        elsewhere = forward_actor and partial(forward_on, forward_actor)
        [reference] = wrapped
        if reference != self._reference:
            self._reference, self._job = reference, ray.get(reference)
        try:
            if isinstance(task, Call):
                return self._job(task.argument)
            if task.probe is None:
                return fill_shard(self._job, task.shard, crashed, elsewhere)
            list(self._job.rows(task.shard, [task.probe], elsewhere))
        except (InputError, OSError) as error:
            return error  # returned, because Ray would wrap a raised error in a traceback
        return None
