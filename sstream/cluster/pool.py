"""A pool of Ray actors that gives each actor tasks as it becomes free, and replaces actors that die."""

from __future__ import annotations

import itertools
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import ray

from shard_tools.errors import InputError
from sstream.cluster.actor import ShardActor
from sstream.cluster.gpus import CONCURRENT_CALLS, ForwardActor, ForwardActorLostError
from sstream.progress import note

_PREFETCH = 2
_FIRST_REQUEST = 4  # the fewest further actors that a cluster is asked for
_FORWARD_RETRIES = 3
_RESIZE_SECONDS = 2.0
_WARN_AFTER_SECONDS = 30.0
_MAX_DEATHS_IN_A_ROW = 8  # allowed on top of one death for each actor


class Agenda(Protocol):
    """A queue of tasks for the pool. `left` counts the tasks that are waiting or running."""

    waiting: deque[Any]
    left: int

    def look_ahead(self, count: int, /) -> None:
        """Have at least `count` tasks waiting or running, if there are that many."""

    def utterances_to_skip(self, task: Any, /) -> set[int]: ...

    def finished(self, task: Any, /) -> None: ...

    def died(self, task: Any, /) -> None: ...


@dataclass(eq=False)
class _Worker:
    """An actor and its pending (object reference, task) pairs, in the order in which the actor runs them.

    The first call has the task None, and only shows that the actor has started.
    """

    actor: Any
    number: int
    calls: deque[tuple[Any, Any]] = field(default_factory=deque)

    @property
    def is_up(self) -> bool:
        return not self.calls or self.calls[0][1] is not None


class Resources(NamedTuple):
    """What each actor asks for."""

    cpus: float
    gpus: float = 0

    def capacity(self) -> int:
        """Return how many such actors the live nodes can hold."""
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        needs = {name: need for name, need in {"CPU": self.cpus, "GPU": self.gpus}.items() if need}
        return sum(int(min(node.get(name, 0) / need for name, need in needs.items())) for node in nodes)

    def start(self, kind: type, environment: dict[str, str], *arguments: Any, **options: Any) -> Any:
        remote: Any = ray.remote(kind)
        hidden = {} if self.gpus else {"CUDA_VISIBLE_DEVICES": ""}
        return remote.options(num_cpus=self.cpus, num_gpus=self.gpus, **options).remote(
            environment | hidden, *arguments
        )

    def __str__(self) -> str:
        return f"{self.cpus:g} CPU and {self.gpus:g} GPU"


class Pool:
    """A pool of `size` actors. If `size` is None, the pool grows to as many actors as the live nodes can hold.

    With `can_grow`, it also asks for as many again. Those wait, and an autoscaler takes them as its cue to add nodes.
    """

    def __init__(self, size: int | None, resources: Resources, environment: dict[str, str], can_grow: bool) -> None:
        self._size, self._environment, self._can_grow = size, environment, can_grow
        self.resources = resources
        self._workers: list[_Worker] = []
        self._forward_actors: list[Any] = []
        self._numbers = itertools.count()
        self._deaths_in_a_row = 0
        self.deaths = 0

    def run(
        self, job: object, agenda: Agenda, forward_job: object = None, forward_gpus: float = 0
    ) -> Iterator[tuple[Any, Any]]:
        """Run the agenda's tasks, and yield (task, result) as each finishes. A result of None is not yielded.

        With `forward_gpus`, further actors with that many GPUs each run the forward phase of `forward_job`.
        """
        reference, self.deaths = ray.put(job), 0
        resized, warn_at = -math.inf, time.monotonic() + _WARN_AFTER_SECONDS
        while agenda.left:
            if time.monotonic() - resized > _RESIZE_SECONDS:
                self._resize(agenda)
                if forward_gpus:
                    self._add_forward_actors(Resources(0, forward_gpus), forward_job)
                resized = time.monotonic()
            self._dispatch(agenda, reference)
            if time.monotonic() > warn_at and not any(worker.is_up for worker in self._workers):
                note(f"Waiting for a node with {self.resources} free")
                warn_at = math.inf
            busy = {worker.calls[0][0]: worker for worker in self._workers if worker.calls}
            for call in ray.wait(list(busy), timeout=_RESIZE_SECONDS)[0]:
                yield from self._collect(busy[call], agenda)
        self._stop_forward_actors()
        if self._can_grow:
            self._stop([worker for worker in self._workers if not worker.is_up][self._shortfall() :])

    def close(self) -> None:
        self._stop_forward_actors()
        self._stop(list(self._workers))

    def _shortfall(self) -> int:
        """Return how many more actors than are up the live nodes can hold."""
        return max(self.resources.capacity() - sum(worker.is_up for worker in self._workers), 0)

    def _resize(self, agenda: Agenda) -> None:
        capacity = self.resources.capacity()
        wanted = self._size or max(capacity + (max(capacity, _FIRST_REQUEST) if self._can_grow else 0), 1)
        agenda.look_ahead((_PREFETCH + 1) * wanted)
        while len(self._workers) < min(agenda.left, wanted):
            self._add_worker()

    def _add_worker(self) -> None:
        actor = self.resources.start(ShardActor, self._environment)
        self._workers.append(_Worker(actor, next(self._numbers), deque([(actor.ready.remote(), None)])))

    def _stop(self, workers: list[_Worker]) -> None:
        for worker in workers:
            ray.kill(worker.actor)
            self._workers.remove(worker)

    def _add_forward_actors(self, resources: Resources, job: object) -> None:
        """Give each GPU an actor, also those of nodes that have joined. If nodes have left, all start anew."""
        capacity = resources.capacity()
        if not capacity and not self._forward_actors:
            note(f"Waiting for a node with {resources} free")
        options = {"max_restarts": -1, "max_task_retries": _FORWARD_RETRIES, "max_concurrency": CONCURRENT_CALLS}
        if 0 < capacity < len(self._forward_actors):  # Calls to an actor without a node would wait for ever.
            self._stop_forward_actors()
        while len(self._forward_actors) < max(min(capacity, len(self._workers)), 1):
            self._forward_actors.append(resources.start(ForwardActor, self._environment, job, **options))

    def _stop_forward_actors(self) -> None:
        while self._forward_actors:
            ray.kill(self._forward_actors.pop())

    def _dispatch(self, agenda: Agenda, reference: Any) -> None:
        """Give waiting tasks to the actors, up to `_PREFETCH` each.

        Near the end of a job nothing is prefetched, so that no actor idles while another has a queue.
        """
        for depth in range(_PREFETCH):
            reserve = depth * len(self._workers)
            for worker in self._workers:
                if worker.is_up and len(worker.calls) == depth and len(agenda.waiting) > reserve:
                    task = agenda.waiting.popleft()
                    holders = self._forward_actors or [None]
                    holder = holders[worker.number % len(holders)]
                    call = worker.actor.run.remote([reference], task, agenda.utterances_to_skip(task), holder)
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
        if isinstance(result, ForwardActorLostError):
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
        self._stop([worker])
        agenda.waiting.extendleft(task for _, task in worker.calls if task is not None)
        self.deaths += 1
        self._deaths_in_a_row += 1
        if self._deaths_in_a_row > _MAX_DEATHS_IN_A_ROW + len(self._workers):
            raise InputError(
                f"{self._deaths_in_a_row} actors died in a row without finishing anything. The last: {error}"
            )
        self._add_worker()
