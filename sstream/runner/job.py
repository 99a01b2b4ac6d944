"""What a job is, and how one process does one shard of it."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, Row
from sstream.layers.info import summarize_rows
from sstream.runner.phases import Forward, Phases, Prepared, run_phases
from sstream.status import Status


@dataclass(frozen=True)
class Job(Phases, ABC):
    """A pass that writes one row of a layer for each utterance of a corpus.

    A job is sent to each actor once, so it holds only the locations of large data, and loads that data on first use.
    """

    layer: Layer

    @property
    @abstractmethod
    def schema(self) -> pa.Schema: ...

    @abstractmethod
    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterable[Prepared]:
        """Yield an item for each utterance whose index in the shard is in `numbers`. A row has a status, and no id."""

    @property
    def phases(self) -> Phases:
        """What runs the other two phases: the job itself, unless it leaves them to a recogniser."""
        return self

    def rows(self, shard: Shard, numbers: Sequence[int], elsewhere: Forward | None = None) -> Iterable[Row]:
        return run_phases(self.phases, self.prepare(shard, numbers), elsewhere)

    def schema_of(self, rows: Sequence[Row]) -> pa.Schema:
        """Return the columns with which these rows of a shard are stored."""
        return self.schema

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        """Return the figures that the shard's commit records."""
        return summarize_rows(self.layer, rows)


class Outcome(NamedTuple):
    busy_seconds: float
    summary: dict[str, Any]


def count_flagged(shard: Shard, summary: dict[str, Any]) -> int:
    """Count the shard's utterances whose status is not `ok`."""
    return int(shard.utterances - summary["statuses"].get(Status.OK, 0))


def fill_shard(job: Job, shard: Shard, crashed: Collection[int] = (), elsewhere: Forward | None = None) -> Outcome:
    """Compute and commit a shard, unless an earlier attempt did.

    The utterances whose indices are in `crashed` have killed actors, so they get that status and are not tried again.
    """
    started = time.monotonic()
    commit = job.layer.find_commit(shard)
    if commit is None:
        numbers = [number for number in range(shard.utterances) if number not in crashed]
        computed = dict(zip(numbers, job.rows(shard, numbers, elsewhere), strict=True))
        utterances, crashed_row = job.layer.corpus.utterances(shard), {"status": Status.CRASHED}
        rows = [
            {"id": utterance.id, **computed.get(number, crashed_row)} for number, utterance in enumerate(utterances)
        ]
        commit = job.layer.write(shard, job.schema_of(rows), rows, job.summarize(rows))
    return Outcome(time.monotonic() - started, commit.summary)
