"""A task queue of plain function calls, for work that does not write a layer."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from shard_tools.errors import InputError

_FIRST_PENDING = 128
_DEATHS_TO_GIVE_UP = 3


class Call(NamedTuple):
    number: int
    argument: Any


class Calls:
    """A queue with one call per argument. The arguments are consumed lazily, so there can be any number of them."""

    def __init__(self, arguments: Iterable[Any]) -> None:
        self._remaining = (Call(number, argument) for number, argument in enumerate(arguments))
        self.waiting = deque(islice(self._remaining, _FIRST_PENDING))
        self.left = len(self.waiting)
        self._deaths: Counter[int] = Counter()

    def look_ahead(self, count: int) -> None:
        more = list(islice(self._remaining, max(count - self.left, 0)))
        self.waiting.extend(more)
        self.left += len(more)

    def utterances_to_skip(self, call: Call) -> set[int]:
        return set()

    def finished(self, call: Call) -> None:
        if (following := next(self._remaining, None)) is None:
            self.left -= 1
        else:
            self.waiting.append(following)

    def died(self, call: Call) -> None:
        self._deaths[call.number] += 1
        if (deaths := self._deaths[call.number]) == _DEATHS_TO_GIVE_UP:
            raise InputError(f"part {call.number} killed {deaths} actors. If memory ran out, use fewer workers")
        self.waiting.appendleft(call)
