"""What a job is, and how one process does one shard of it."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, Row
from sstream.layers.info import summarize_rows
from sstream.status import Status


class Job(Protocol):
    """Work that writes one row of a layer for each utterance.

    A job is sent to each actor once, so it holds only the locations of large data, and loads that data on first use.
    A job that runs a network says how with the attribute `gpu_use`, a `GpuUse`.
    """

    @property
    def layer(self) -> Layer: ...

    @property
    def schema(self) -> pa.Schema: ...

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterable[Row]:
        """Yield a row for each utterance whose index in the shard is in `numbers`. A row has a status, and no id."""


class Outcome(NamedTuple):
    """`flagged` counts the shard's utterances whose status is not `ok`."""

    flagged: int
    busy_seconds: float
    summary: dict[str, Any]


def fill_shard(job: Job, shard: Shard, crashed: Collection[int] = ()) -> Outcome:
    """Compute and commit a shard, unless an earlier attempt did.

    The utterances whose indices are in `crashed` have killed actors, so they get that status and are not tried again.
    """
    started = time.monotonic()
    commit = job.layer.find_commit(shard)
    if commit is None:
        numbers = [number for number in range(shard.utterances) if number not in crashed]
        computed = dict(zip(numbers, job.rows(shard, numbers), strict=True))
        utterances, crashed_row = job.layer.corpus.utterances(shard), {"status": Status.CRASHED}
        rows = [
            {"id": utterance.id, **computed.get(number, crashed_row)} for number, utterance in enumerate(utterances)
        ]
        commit = job.layer.write(shard, job.schema, rows, summarize_rows(job.layer, rows))
    return Outcome(
        shard.utterances - commit.summary["statuses"].get(Status.OK, 0), time.monotonic() - started, commit.summary
    )
