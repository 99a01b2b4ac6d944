"""Hide a server's latency with threads: a `map` with bounded read-ahead, and a cache that the threads share."""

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
    """Yield `function(item)` for each item in order, computing ahead of the consumer on `threads` threads.

    The total `cost` of the items that are started but not yet yielded stays at about `budget` or below. The default
    budget is two items per thread. With `threads=0` this is a plain `map`.
    """
    if not threads:
        yield from map(function, items)
        return
    pool, pending_cost = ThreadPoolExecutor(threads), 0.0
    pending: deque[tuple[Future[Result], float]] = deque()
    try:
        for item in items:
            pending.append((pool.submit(function, item), cost(item)))
            pending_cost += pending[-1][1]
            while pending and pending_cost >= (budget or 2 * threads):
                pending_cost -= pending[0][1]
                yield pending.popleft()[0].result()
        while pending:
            yield pending.popleft()[0].result()
    finally:
        pool.shutdown(cancel_futures=True)


def thread_safe_cache(function: Callable[[int], Result], size: int) -> Callable[[int], Result]:
    """Wrap `function` in a thread-safe cache of its last `size` results.

    A thread that asks for a result that another thread is computing waits for that result.
    """
    cache_lock = Lock()  # Without it, two threads that miss `lru_cache` at once would each get a slot of their own.

    @lru_cache(size)
    def slot(key: int) -> tuple[Lock, list[Result]]:
        return Lock(), []

    def call(key: int) -> Result:
        with cache_lock:
            lock, found = slot(key)
        with lock:
            if not found:
                found.append(function(key))
            return found[0]

    return call
