"""End the processes of an embedded Ray when the driver ends, even if the driver is killed.

Ray ends most of its own, but its agents and monitors can stay behind. They all inherit a variable with a random value,
by which a small watchdog process finds them. This file is also that process's script, so it imports nothing of sstream.
"""

import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_VARIABLE = "SSTREAM_EMBEDDED_RAY"
_POLL_SECONDS, _MOST_LOOKS = 0.5, 20


@contextmanager
def ending_with_this_process() -> Iterator[dict[str, str]]:
    """Yield variables. Processes that are started with them are killed when the block or this process ends.

    That takes Linux's /proc. On other systems, Ray alone ends its processes.
    """
    if not Path("/proc").is_dir():
        yield {}
        return
    mark = secrets.token_hex(16)
    command = [sys.executable, "-I", "-S", __file__, mark, str(os.getpid())]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True) as watchdog:
        try:
            # Without the second, a process that sets its title writes over the environment that /proc shows.
            yield {_VARIABLE: mark, "SPT_NOENV": "1"}
        finally:
            _kill_marked(mark)
            watchdog.kill()


def _kill_marked(mark: str) -> None:
    """Look until none is left, since a process may start another before it is killed."""
    for _ in range(_MOST_LOOKS):
        if not (marked := list(_marked_processes(mark))):
            return
        for process in marked:
            with suppress(OSError):
                os.kill(process, signal.SIGKILL)
        time.sleep(_POLL_SECONDS / 10)


def _marked_processes(mark: str) -> Iterator[int]:
    for folder in Path("/proc").iterdir():
        with suppress(OSError):
            if folder.name.isdecimal() and f"{_VARIABLE}={mark}".encode() in (folder / "environ").read_bytes().split(
                b"\0"
            ):
                yield int(folder.name)


if __name__ == "__main__":
    while os.getppid() == int(sys.argv[2]):
        time.sleep(_POLL_SECONDS)
    _kill_marked(sys.argv[1])
