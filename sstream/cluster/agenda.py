"""The queue of a job's remaining tasks, and the policy for retrying a task after its actor dies."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

from shard_tools.corpus import Shard
from shard_tools.errors import InputError

_DEATHS_TO_SUSPECT_TASK = 2  # a single death may be bad luck, such as a lost node
_DEATHS_TO_GIVE_UP = 5


class Task(NamedTuple):
    """A shard to process. If `probe` is set, only that utterance is tried, and the result is thrown away."""

    shard: Shard
    probe: int | None = None


class Agenda:
    """The queue of a job's shards.

    A shard that keeps killing actors is probed one utterance at a time. The shard is then processed without the
    utterances that crashed.
    """

    def __init__(self, shards: Iterable[Shard]) -> None:
        self.waiting = deque(Task(shard) for shard in shards)
        self.left = len(self.waiting)
        self.crashed: dict[Shard, set[int]] = defaultdict(set)
        self._deaths: Counter[Task] = Counter()
        self._probes_left: Counter[Shard] = Counter()

    def look_ahead(self, count: int) -> None:
        """Do nothing, since all shards are in the queue from the start."""

    def utterances_to_skip(self, task: Task) -> set[int]:
        """Return the indices of the shard's utterances that are known to crash an actor."""
        return self.crashed.get(task.shard, set())

    def finished(self, task: Task) -> None:
        if task.probe is None:
            self.left -= 1
            return
        self._probes_left[task.shard] -= 1
        if not self._probes_left[task.shard]:
            self.waiting.appendleft(Task(task.shard))

    def died(self, task: Task) -> None:
        self._deaths[task] += 1
        deaths, shard = self._deaths[task], task.shard
        if deaths == _DEATHS_TO_GIVE_UP:
            raise InputError(
                f"shard {shard.name} killed {deaths} actors, and no single utterance is to blame. "
                "If they ran out of memory, use fewer workers or smaller shards"
            )
        if deaths != _DEATHS_TO_SUSPECT_TASK:
            self.waiting.appendleft(task)
        elif task.probe is None:
            self._probes_left[shard] = shard.utterances
            self.waiting.extendleft(Task(shard, number) for number in reversed(range(shard.utterances)))
        else:
            self.crashed[shard].add(task.probe)
            self.finished(task)
