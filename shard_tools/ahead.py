"""`map` on threads, which works a bounded way ahead of its consumer."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
