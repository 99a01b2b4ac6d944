"""Progress and notes on standard error: a bar on a terminal, and an occasional line in a log."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

_LOG_EVERY_SECONDS = 30
_sinks: list[Callable[[str], object]] = [lambda message: print(message, file=sys.stderr, flush=True)]
_is_silenced = ContextVar("is_silenced", default=False)
_parts_done: list[list[str]] = []  # For each open `as_one_stage`, the titles of the work that ended inside it.


def note(message: str) -> None:
    """Print a message to standard error, on rank 0 only."""
    if speaks():
        _sinks[-1](message)


def report_to(sink: Callable[[str], object]) -> None:
    """Give this process's later notes to `sink`, as an actor does whose standard error nobody sees."""
    _sinks.append(sink)


def speaks() -> bool:
    """Return whether this process should print. Under torchrun only rank 0 does, as all ranks would print the same."""
    return os.environ.get("RANK", "0") == "0" and not _is_silenced.get()


@contextmanager
def silently() -> Iterator[None]:
    """Print no notes and no progress from this thread."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def clock(seconds: float) -> str:
    """Format a duration as H:MM:SS."""
    return str(timedelta(seconds=round(seconds)))


def counted(count: int, noun: str) -> str:
    """Return the number with its noun, such as `1 shard` or `1,200 shards`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(items: list[str], limit: int = 5) -> str:
    """Join the first `limit` items with commas, and add "..." if there are more."""
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")


@contextmanager
def as_one_stage(title: str) -> Iterator[None]:
    """Report the end of all the work inside with one line, or with none if an earlier run had done it all."""
    started = time.monotonic()
    _parts_done.append([])
    try:
        yield
    finally:
        parts = _parts_done.pop()
    if parts:
        _report_done(title, started)


def _report_done(title: str, started: float, detail: str = "") -> None:
    if _parts_done:
        _parts_done[-1].append(title)
    else:
        note(f"{title}: done in {clock(time.monotonic() - started)}{detail}")


class Progress:
    """Reports progress on `total` units of work, or on an unknown amount if `total` is None.

    `done` is the work that was finished before this run. The estimate of the time left counts only the work since then.
    If it is None, the first update tells it, as when training resumes from a checkpoint.
    """

    def __init__(self, title: str, total: float | None = None, done: float | None = 0) -> None:
        self._title, self._total, self._done, self._done_before = title, total, done or 0, done
        self._started = self._timed_from = self._logged = time.monotonic()
        self._detail = ""
        console = Console(stderr=True)
        self._on_terminal = console.is_terminal and speaks()
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[detail]}", markup=False),
            console=console,
            transient=True,
            refresh_per_second=2,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(title, total=total, completed=int(self._done), detail="")

    def __enter__(self) -> Progress:
        if self._on_terminal:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        if self._on_terminal:
            self._bar.stop()
        if error is None:
            _report_done(self._title, self._started, self._detail)

    def advance(self, amount: float, detail: str = "") -> None:
        self.update(self._done + amount, detail)

    def update(self, done: float, detail: str = "") -> None:
        now = time.monotonic()
        self._done, self._detail = done, f", {detail}" if detail else ""
        if self._done_before is None:
            self._done_before, self._timed_from = done, now
        if not self._total or done <= self._done_before:
            return
        left = (now - self._timed_from) * max(self._total - done, 0) / (done - self._done_before)
        status = f"{clock(left)} left{self._detail}"
        self._bar.update(self._task, completed=done, detail=status)
        if not self._on_terminal and now - self._logged > _LOG_EVERY_SECONDS:
            self._logged = now
            note(f"{self._title}: {done / self._total:.0%}, {status}")
