"""A pool of Ray actors that gives each actor tasks as it becomes free, and replaces actors that die."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import ray

from shard_tools.errors import InputError
from sstream.cluster.actor import ShardActor
from sstream.progress import note

_PREFETCH = 2
_RESIZE_SECONDS = 2.0
_WARN_AFTER_SECONDS = 30.0
_MAX_DEATHS_IN_A_ROW = 8  # allowed on top of one death for each actor


class Agenda(Protocol):
    """A queue of tasks for the pool. `left` counts the tasks that are waiting or running."""

    waiting: deque[Any]
    left: int

    def utterances_to_skip(self, task: Any, /) -> set[int]: ...

    def finished(self, task: Any, /) -> None: ...

    def died(self, task: Any, /) -> None: ...


@dataclass(eq=False)
class _Worker:
    """An actor and its pending (object reference, task) pairs, in the order in which the actor runs them.

    The first call has the task None, and only shows that the actor has started.
    """

    actor: Any
    calls: deque[tuple[Any, Any]] = field(default_factory=deque)

    @property
    def is_up(self) -> bool:
        return not self.calls or self.calls[0][1] is not None


class Pool:
    """A pool of `size` actors. If `size` is None, the pool grows to as many actors as the live nodes can hold."""

    def __init__(self, size: int | None, cpus: float, gpus: float, environment: dict[str, str]) -> None:
        self._size, self._requests = size, {"CPU": cpus, "GPU": gpus}
        self._environment = environment if gpus else environment | {"CUDA_VISIBLE_DEVICES": ""}
        self._workers: list[_Worker] = []
        self._deaths_in_a_row = 0
        self.deaths = 0

    def run(self, job: object, agenda: Agenda) -> Iterator[tuple[Any, Any]]:
        """Run the agenda's tasks, and yield (task, result) as each finishes. A result of None is not yielded."""
        reference = ray.put(job)
        resized, warn_at = -math.inf, time.monotonic() + _WARN_AFTER_SECONDS
        while agenda.left:
            if time.monotonic() - resized > _RESIZE_SECONDS:
                self._grow(agenda.left)
                resized = time.monotonic()
            self._dispatch(agenda, reference)
            if time.monotonic() > warn_at and not any(worker.is_up for worker in self._workers):
                note(f"Waiting for a node with {self._requests['CPU']:g} CPU and {self._requests['GPU']:g} GPU free")
                warn_at = math.inf
            busy = {worker.calls[0][0]: worker for worker in self._workers if worker.calls}
            for call in ray.wait(list(busy), timeout=_RESIZE_SECONDS)[0]:
                yield from self._collect(busy[call], agenda)

    def close(self) -> None:
        while self._workers:
            ray.kill(self._workers.pop().actor)

    def _grow(self, left: int) -> None:
        while len(self._workers) < min(left, self._size or max(self._capacity(), 1)):
            self._add_worker()

    def _capacity(self) -> int:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        needs = {name: need for name, need in self._requests.items() if need}
        return sum(int(min(node.get(name, 0) / need for name, need in needs.items())) for node in nodes)

    def _add_worker(self) -> None:
        remote: Any = ray.remote(ShardActor)
        actor = remote.options(num_cpus=self._requests["CPU"], num_gpus=self._requests["GPU"]).remote(self._environment)
        self._workers.append(_Worker(actor, deque([(actor.ready.remote(), None)])))

    def _dispatch(self, agenda: Agenda, reference: Any) -> None:
        """Give waiting tasks to the actors, up to `_PREFETCH` each.

        Near the end of a job nothing is prefetched, so that no actor idles while another has a queue.
        """
        for depth in range(_PREFETCH):
            reserve = depth * len(self._workers)
            for worker in self._workers:
                if worker.is_up and len(worker.calls) == depth and len(agenda.waiting) > reserve:
                    task = agenda.waiting.popleft()
                    call = worker.actor.run.remote([reference], task, agenda.utterances_to_skip(task))
                    worker.calls.append((call, task))

    def _collect(self, worker: _Worker, agenda: Agenda) -> Iterator[tuple[Any, Any]]:
        call, task = worker.calls.popleft()
        try:
            result = ray.get(call)
        except (ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError) as error:
            self._replace(worker, agenda, error)
            if task is not None:
                agenda.died(task)
            return
        if isinstance(result, Exception):
            raise result
        if task is not None:
            self._deaths_in_a_row = 0
            agenda.finished(task)
            if result is not None:
                yield task, result

    def _replace(self, worker: _Worker, agenda: Agenda, error: Exception) -> None:
        ray.kill(worker.actor)
        self._workers.remove(worker)
        agenda.waiting.extendleft(task for _, task in worker.calls if task is not None)
        self.deaths += 1
        self._deaths_in_a_row += 1
        if self._deaths_in_a_row > _MAX_DEATHS_IN_A_ROW + len(self._workers):
            raise InputError(
                f"{self._deaths_in_a_row} actors died in a row without finishing anything. The last: {error}"
            )
        self._add_worker()
