"""The cluster that runs jobs, on Ray actors or in this process."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from shard_tools.ahead import map_ahead
from shard_tools.corpus import Shard
from shard_tools.counts import add_summaries
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import reading_threads
from sstream.cluster.agenda import Agenda
from sstream.cluster.calls import Calls
from sstream.cluster.connect import connect, is_connected, use_own_cores
from sstream.progress import Progress
from sstream.runner.job import Job, Outcome, count_flagged, fill_shard
from sstream.runner.phases import GpuUse
from sstream.runner.runtime import Runtime

if TYPE_CHECKING:
    from sstream.cluster.pool import Pool
    from sstream.train.process_group import ProcessGroup


class Cluster:
    """Ray actors: on this machine, or on the cluster at `address`. With `workers=0`, this process does the work.

    Ray starts with the first shard that needs doing. By default there is one actor for every `cpus` cores, and
    one on each GPU to run the network for them. With `gpus`, each of those holds that many instead. With
    `train_workers`, that many actors train, each with `cpus` and `gpus`; otherwise this process does.

    >>> with Cluster(workers=8) as cluster:
    ...     decode(model, corpus, layer="decoded", cluster=cluster)
    """

    def __init__(
        self,
        workers: int | None = None,
        address: str | None = None,
        *,
        cpus: float = 1,
        gpus: float = 0,
        train_workers: int = 0,
    ) -> None:
        if (workers or 0) < 0 or cpus <= 0 or gpus < 0 or train_workers < 0:
            raise InputError("workers and GPUs cannot be negative, and an actor needs more than 0 CPUs")
        if train_workers > 1 and 0 < gpus < 1:
            raise InputError("training workers cannot share a GPU, since NCCL cannot do that: use --gpus 1")
        self.workers, self._address, self._cpus, self.gpus = workers, address, cpus, gpus
        self.train_workers, self.runtime = train_workers, Runtime()
        self._pool: Pool | None = None
        self._environment: dict[str, str] | None = None  # what actors must set, once Ray is connected
        self._is_shared = False
        self._resources = ExitStack()

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._close_pool()
        self._environment = None
        self._resources.close()

    @contextmanager
    def using(self, device: str | None) -> Iterator[None]:
        """Run the networks of the jobs inside this context on a device, and refuse one that is not there."""
        before = self.runtime
        self.runtime = replace(before, device=device or before.device)
        try:
            if self.runtime.device not in ("auto", "cpu"):
                self._check_device()
            yield
        finally:
            self.runtime = before

    def _check_device(self) -> None:
        if self.workers == 0 or not self._joins_others:
            self.runtime.check_device()
        elif self.runtime.device != "cuda":
            raise InputError(f"on a Ray cluster the device is auto, cpu or cuda, and not {self.runtime.device!r}")
        elif not self._gpus_for_each():
            raise InputError("no node of the cluster has a GPU. To wait for one, as from an autoscaler, add --gpus 1")

    def describe_devices(self) -> str:
        """Say where a network will run."""
        if self.workers == 0 or self.runtime.device == "cpu":
            return self.runtime.describe_device()
        if not self._gpus_for_each():
            return "the CPU"
        return f"{self._count_gpus():g} GPU" + "s" * (self._count_gpus() != 1)

    def run(self, job: Job, title: str) -> Layer:
        """Run the job on the shards that its layer still lacks, and return the layer."""
        job, corpus = replace(job, runtime=self.runtime), job.layer.corpus
        missing: list[Shard] = []

        def summaries() -> Iterator[dict[str, Any]]:
            flagged = 0
            commits = map_ahead(job.layer.find_commit, corpus.shards, reading_threads(job.layer.location))
            for shard, commit in zip(corpus.shards, commits, strict=True):
                if commit is None:
                    missing.append(shard)
                else:
                    flagged += count_flagged(shard, commit.summary)
                    yield commit.summary
            if missing:
                yield from self._run_missing(job, missing, title, flagged)

        job.layer.finish(add_summaries(summaries()))
        return job.layer

    def release(self) -> None:
        """Give the idle actors' resources back, unless they have a Ray of their own and are in nobody's way."""
        if self._is_shared or self.train_workers:
            self._close_pool()

    def train(self, work: Callable[[ProcessGroup], object], group: ProcessGroup) -> None:
        """Run a training on the `train_workers`, or else in this process, which is a rank of `group`."""
        self.release()
        if not self.train_workers:
            use_own_cores()
            work(group)
            return
        if group.size > 1:
            raise InputError("--train-workers starts the ranks itself, so run it without torchrun")
        environment = self._connect()
        from sstream.cluster.pool import Resources
        from sstream.cluster.ranks import run_ranks

        run_ranks(work, self.train_workers, Resources(self._cpus, self.gpus), environment)

    def _run_missing(self, job: Job, missing: list[Shard], title: str, flagged: int) -> Iterator[dict[str, Any]]:
        """Yield the summary of each shard as it is committed. `flagged` utterances are in the shards done before."""
        corpus = job.layer.corpus
        before = corpus.seconds - sum(shard.seconds for shard in missing)
        total, seconds, busy = corpus.seconds, 0.0, 0.0
        with Progress(title, total, before) as progress:
            for shard, outcome in self._fill(job, missing):
                seconds += shard.seconds
                busy += outcome.busy_seconds
                flagged += count_flagged(shard, outcome.summary)
                deaths = self._pool.deaths if self._pool else 0
                detail = f"{(before + seconds) / 3600:.2f} of {total / 3600:.2f} h"
                detail += f", real-time factor {busy / seconds:.3f}, {flagged} flagged"
                progress.update(before + seconds, detail + (f", {deaths} actors lost" if deaths else ""))
                yield outcome.summary

    def map(self, function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        """Yield the result for each argument, in order. A call may be made twice, and must not return None."""
        if self.workers == 0:
            yield from map(function, arguments)
            return
        early, given = {}, 0
        for call, result in self._on_actors(function, Calls(arguments)):
            early[call.number] = result
            while given in early:
                yield early.pop(given)
                given += 1

    def _fill(self, job: Job, shards: list[Shard]) -> Iterator[tuple[Shard, Outcome]]:
        if self.workers == 0:
            return ((shard, fill_shard(job, shard)) for shard in shards)
        longest_first = sorted(shards, key=lambda shard: -shard.seconds)
        use = job.phases.gpu_use
        gpus = 0 if use == GpuUse.NONE else self._gpus_for_each()
        on_cpu = replace(job, runtime=replace(job.runtime, device="cpu"))
        if gpus and job.runtime.device.startswith("cuda:"):  # Ray shows an actor its own GPU as the first.
            raise InputError(
                "Ray chooses each actor's GPU: use --device cuda with CUDA_VISIBLE_DEVICES, or --workers 0"
            )
        if use == GpuUse.WHOLE and gpus:
            outcomes = self._on_actors(job, Agenda(longest_first), own_gpus=gpus)
        else:
            outcomes = self._on_actors(on_cpu, Agenda(longest_first), forward_job=job, forward_gpus=gpus)
        return ((task.shard, outcome) for task, outcome in outcomes)

    def _on_actors(
        self,
        job: object,
        agenda: Agenda | Calls,
        own_gpus: float = 0,
        forward_job: Job | None = None,
        forward_gpus: float = 0,
    ) -> Iterator[tuple[Any, Any]]:
        environment = self._connect()
        from sstream.cluster.pool import Pool, Resources  # imports Ray, which must wait for its settings

        resources = Resources(self._cpus, own_gpus)
        if self._pool is None or self._pool.resources != resources:
            self._close_pool()
            self._pool = Pool(self.workers, resources, environment, can_grow=self._is_shared)
        try:
            yield from self._pool.run(job, agenda, forward_job, forward_gpus)
        except BaseException:
            self._close_pool()  # its actors are still busy with this job
            raise
        if resources.gpus:
            self._close_pool()

    @property
    def _joins_others(self) -> bool:
        """Whether the actors run on a Ray that this cluster did not start."""
        return (
            self._is_shared if self._environment is not None else is_connected() or self._address not in (None, "local")
        )

    def _gpus_for_each(self) -> float:
        """Return how many GPUs each actor that runs a network holds."""
        return 0 if self.runtime.device == "cpu" else self.gpus or min(self._count_gpus(), 1)

    def _count_gpus(self) -> float:
        """On this machine torch is asked, since Ray also counts GPUs that torch's CPU build cannot use."""
        if not self._joins_others:
            import torch

            return torch.cuda.device_count()
        self._connect()
        import ray

        return float(ray.cluster_resources().get("GPU", 0))

    def _connect(self) -> dict[str, str]:
        if self._environment is None:
            cpus = self.workers and self.workers * self._cpus
            self._is_shared = self._joins_others
            self._environment = self._resources.enter_context(
                connect(self._address, cpus, self.train_workers * self._cpus)
            )
        return self._environment

    def _close_pool(self) -> None:
        if self._pool is not None:
            self._pool.close()
        self._pool = None
