"""Threads that hide a server's latency: `map` a bounded way ahead of its consumer, and reads that they share."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from threading import Lock
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_ahead(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    budget: float | None = None,
    cost: Callable[[Item], float] = lambda item: 1,
) -> Iterator[Result]:
    """Results in order. The items started and not yet taken cost about `budget` at most; by default two a thread.

    With no threads, nothing is done ahead.
    """
    if not threads:
        yield from map(function, items)
        return
    pool, spent = ThreadPoolExecutor(threads), 0.0
    pending: deque[tuple[Future[Result], float]] = deque()
    try:
        for item in items:
            pending.append((pool.submit(function, item), cost(item)))
            spent += pending[-1][1]
            while pending and spent >= (budget or 2 * threads):
                spent -= pending[0][1]
                yield pending.popleft()[0].result()
        while pending:
            yield pending.popleft()[0].result()
    finally:
        pool.shutdown(cancel_futures=True)


def shared(function: Callable[[int], Result], size: int) -> Callable[[int], Result]:
    """Keeps the last `size` results. A thread that asks for one that is under way waits for it."""
    lookup = Lock()

    @lru_cache(size)
    def slot(key: int) -> tuple[Lock, list[Result]]:
        return Lock(), []

    def call(key: int) -> Result:
        with lookup:
            lock, found = slot(key)
        with lock:
            if not found:
                found.append(function(key))
            return found[0]

    return call
