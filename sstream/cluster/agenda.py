"""What remains to be done of a job, and what to try after an actor dies."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

from shard_tools.corpus import Shard
from shard_tools.errors import InputError

_DEATHS_TO_SUSPECT_TASK = 2  # a single death may be bad luck, such as a lost node
_DEATHS_TO_GIVE_UP = 5


class Task(NamedTuple):
    """A whole shard; or, with `probe`, a trial of one of its utterances, whose result is thrown away."""

    shard: Shard
    probe: int | None = None


class Agenda:
    """A shard that keeps killing actors is probed one utterance at a time, and then done without the utterances_to_skip."""

    def __init__(self, shards: Iterable[Shard]) -> None:
        self.waiting = deque(Task(shard) for shard in shards)
        self.left = len(self.waiting)
        self.crashed: dict[Shard, set[int]] = defaultdict(set)
        self._deaths: Counter[Task] = Counter()
        self._probes_left: Counter[Shard] = Counter()

    def utterances_to_skip(self, task: Task) -> set[int]:
        """The utterances to leave out."""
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
