"""The cluster that runs jobs, on Ray actors or in this process."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.cluster.agenda import Agenda
from sstream.cluster.calls import Calls
from sstream.cluster.connect import connect
from sstream.cluster.job import Job, Outcome, fill_shard
from sstream.progress import Progress

if TYPE_CHECKING:
    from sstream.cluster.pool import Pool

_COMMIT_READERS = 16


class Cluster:
    """Ray actors: on this machine, or on the cluster at `address`. With `workers=0`, this process does the work.

    Ray starts with the first shard that needs doing. By default there is one actor for every `cpus` cores.

    >>> with Cluster(workers=8) as cluster:
    ...     decode(model, corpus, layer="decoded", cluster=cluster)
    """

    def __init__(
        self, workers: int | None = None, address: str | None = None, *, cpus: float = 1, gpus: float = 0
    ) -> None:
        if (workers or 0) < 0 or cpus <= 0 or gpus < 0:
            raise InputError("workers and GPUs cannot be negative, and an actor needs more than 0 CPUs")
        self._workers, self._address, self._cpus, self._gpus = workers, address, cpus, gpus
        self._pool: Pool | None = None
        self._resources = ExitStack()

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._pool = None
        self._resources.close()

    def run(self, job: Job, title: str) -> Layer:
        """Run the job on the shards that its layer still lacks, and return the layer."""
        corpus = job.layer.corpus
        with ThreadPoolExecutor(_COMMIT_READERS) as readers:
            done = readers.map(lambda shard: job.layer.find_commit(shard) is not None, corpus.shards)
            missing = [shard for shard, is_done in zip(corpus.shards, done, strict=True) if not is_done]
        if not missing:
            return job.layer
        before = corpus.seconds - sum(shard.seconds for shard in missing)
        total, seconds, busy, flagged = corpus.seconds, 0.0, 0.0, 0
        deaths_before = self._pool.deaths if self._pool else 0
        with Progress(title, total, before) as progress:
            for shard, outcome in self._fill(job, missing):
                seconds += shard.seconds
                busy += outcome.busy_seconds
                flagged += outcome.flagged
                deaths = self._pool.deaths - deaths_before if self._pool else 0
                detail = f"{(before + seconds) / 3600:.2f} of {total / 3600:.2f} h"
                detail += f", real-time factor {busy / seconds:.3f}, {flagged} flagged"
                progress.update(before + seconds, detail + (f", {deaths} actors lost" if deaths else ""))
        return job.layer

    def map(self, function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        """Yield the result for each argument, in order. A call may be made twice, and must not return None."""
        if self._workers == 0:
            yield from map(function, arguments)
            return
        early, given = {}, 0
        for call, result in self._on_actors(function, Calls(arguments)):
            early[call.number] = result
            while given in early:
                yield early.pop(given)
                given += 1

    def _fill(self, job: Job, shards: list[Shard]) -> Iterator[tuple[Shard, Outcome]]:
        if self._workers == 0:
            return ((shard, fill_shard(job, shard)) for shard in shards)
        longest_first = sorted(shards, key=lambda shard: -shard.seconds)
        return ((task.shard, outcome) for task, outcome in self._on_actors(job, Agenda(longest_first)))

    def _on_actors(self, job: object, agenda: Agenda | Calls) -> Iterator[tuple[Any, Any]]:
        pool = self._pool or self._start()
        try:
            yield from pool.run(job, agenda)
        except BaseException:
            pool.close()  # its actors are still busy with this job
            raise

    def _start(self) -> Pool:
        cpus = math.ceil(self._workers * self._cpus) if self._workers else None
        environment = self._resources.enter_context(connect(self._address, cpus))
        from sstream.cluster.pool import Pool  # imports Ray, which must wait for its settings

        self._pool = Pool(self._workers, self._cpus, self._gpus, environment)
        self._resources.callback(self._pool.close)
        return self._pool
