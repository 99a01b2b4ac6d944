"""Let one process at a time write to a corpus, in a way that no crash can leave locked.

On a disk, the operating system's lock on a file does that. A bucket has no locks. There, each machine that wants to
write keeps rewriting an object of its own, its lease, and goes ahead only if it sees no other lease that still changes.
"""

from __future__ import annotations

import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError, MissingFileError, StorageError
from shard_tools.manifest import fingerprint
from shard_tools.storage import LocalPath, Location, naming_unwritable

RENEWAL_SECONDS, EXPIRY_SECONDS = 2.0, 30.0
_WAITING, _WRITING = b"waiting ", b"writing "


@contextmanager
def sole_writer(corpus: Location) -> Iterator[Callable[[], None]]:
    """Refuse a corpus that another process is writing to, and otherwise keep others out.

    Yields a function that raises an error if this process has lost that right, by being out of touch for too long.
    """
    if isinstance(corpus, LocalPath):
        with _locked(corpus.path / "packing" / "lock", corpus):
            yield lambda: None
        return
    # The local lock shows that any lease of this machine is from a dead process, so it can be taken over at once.
    token = LocalPath(cache_folder() / "locks" / fingerprint(str(corpus)))
    token.create(uuid.uuid4().hex.encode())
    machine = fingerprint([socket.gethostname(), token.read().decode()])
    with _locked(token.path.with_suffix(".lock"), corpus), _Lease(corpus, machine) as lease:
        lease.acquire()
        yield lease.check


@contextmanager
def _locked(path: Path, corpus: Location) -> Iterator[None]:
    with ExitStack() as stack:
        with naming_unwritable(path):
            try:
                stack.enter_context(FileLock(path, timeout=0))
            except Timeout:
                raise _busy(corpus) from None
        yield


def _busy(corpus: Location) -> InputError:
    return InputError(f"another command is packing into {corpus}: wait until it ends, or choose another folder")


class _Lease:
    """This machine's lease on a corpus in a bucket. A thread renews it while the `with` block runs."""

    def __init__(self, corpus: Location, machine: str) -> None:
        self._corpus, self._machine, self._state = corpus, machine, _WAITING
        self._folder = corpus / "packing" / "leases"
        self._ended, self._thread = threading.Event(), threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> _Lease:
        self._renew()
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._thread.join()
        with suppress(StorageError):  # It then expires.
            (self._folder / self._machine).delete()

    def acquire(self) -> None:
        """Wait until all other leases have ended or expired. Of two machines that start together, one gives way."""
        for other in (name for name in self._folder.children() if name != self._machine):
            seen, deadline = self._read(other), time.monotonic() + EXPIRY_SECONDS
            while seen is not None and time.monotonic() < deadline:
                time.sleep(RENEWAL_SECONDS / 4)
                before, seen = seen, self._read(other)
                if seen is not None and seen != before:
                    if seen.startswith(_WRITING) or other < self._machine:
                        raise _busy(self._corpus)
                    deadline = time.monotonic() + EXPIRY_SECONDS
            if seen is not None:
                (self._folder / other).delete()
        self._state = _WRITING

    def check(self) -> None:
        if not (self._folder / self._machine).exists():
            raise _busy(self._corpus)

    def _read(self, machine: str) -> bytes | None:
        try:
            return (self._folder / machine).read()
        except MissingFileError:
            return None

    def _renew(self) -> None:
        (self._folder / self._machine).write(self._state + uuid.uuid4().hex.encode())

    def _keep_renewing(self) -> None:
        with suppress(InputError):  # The lease is lost, or will expire. Either way `check` tells.
            while not self._ended.wait(RENEWAL_SECONDS):
                self.check()
                self._renew()
