"""Start Ray on this machine, or join a cluster."""

from __future__ import annotations

import logging
import math
import os
import secrets
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError
from shard_tools.sockets import short_path_to
from sstream.cluster.watchdog import ending_with_this_process

# The object store has room for the batch of waveforms that each actor sends to a GPU. Unused room takes no memory.
_STORE_BYTES_FOR_A_CPU, _MAX_STORE_BYTES = 200 << 20, 8 << 30
_HOME_VARIABLES = "HOME", "USERPROFILE"  # Windows reads the second
_RAY_SOCKET = "/ray/session_2000-01-01_00-00-00_000000_1234567/sockets/plasma_store.1"
_TOKEN = secrets.token_hex(32)  # one for the process, since Ray remembers it from one start to the next

# Ray reads the first variable on import, and binds to the loopback interface only if that variable is 0.
# By default, its workers would yield the processor to any other process.
_EMBEDDED = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0", "RAY_worker_niceness": "0"}


def is_connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def prepare_process(environment: dict[str, str]) -> None:
    """Set an actor's environment, and give it the usual priority if the system allows that."""
    os.environ.update(environment)
    # A user's function may come from any module that the driver can import.
    sys.path += [path for path in environment.get("PYTHONPATH", "").split(os.pathsep) if path and path not in sys.path]
    if hasattr(os, "setpriority"):
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, min(os.getpriority(os.PRIO_PROCESS, os.getppid()), os.nice(0)))


def use_own_cores() -> None:
    """Let torch use all cores in a driver that `ray job submit` started, unless the job set OMP_NUM_THREADS itself.

    Such a driver inherits OMP_NUM_THREADS=1 from Ray's supervisor.
    """
    if (job := os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR")) and "OMP_NUM_THREADS" not in job:
        import torch

        if os.environ.get("OMP_NUM_THREADS") == "1":
            torch.set_num_threads(usable_cpus())


def usable_cpus() -> int:
    """Return the number of cores that both the process's affinity and its container allow."""
    from ray._private.utils import get_num_cpus

    count = int(get_num_cpus(override_docker_cpu_warning=True))
    return max(min(count, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else count, 1)


@contextmanager
def connect(address: str | None, cpus: float | None, fewest_cpus: float) -> Iterator[dict[str, str]]:
    """Connect to Ray, and yield the environment variables that actors must set.

    An embedded Ray gets `cpus`, or else all usable cores, and at least `fewest_cpus`. An existing connection is
    reused, and is left open afterwards.
    """
    if is_connected():
        yield {}
        return
    with ExitStack() as stack:
        stack.enter_context(_restore_signal_handler())
        environment = _start_embedded(stack, cpus, fewest_cpus) if address in (None, "local") else _join(str(address))
        stack.callback(sys.modules["ray"].shutdown)
        yield environment


def _start_embedded(stack: ExitStack, cpus: float | None, fewest_cpus: float) -> dict[str, str]:
    """Start a private Ray instance on this machine, and return the variables that its actors must set.

    Ray probes cloud metadata addresses unless it finds a bootstrap file in HOME, so it gets a temporary HOME with one.
    An actor imports its modules before HOME is restored, so it is told where packages and compiled kernels are.
    """
    real_home = dict.fromkeys(_HOME_VARIABLES, str(Path.home()))
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="sstream-ray-", ignore_cleanup_errors=True))
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
    Path(home, ".ray").mkdir(mode=0o700)
    Path(home, ".ray", "auth_token").touch(mode=0o600)
    Path(home, ".ray", "auth_token").write_text(_TOKEN)
    temporary = stack.enter_context(short_path_to(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir(), _RAY_SOCKET))
    folders = {"RAY_TMPDIR": temporary, **dict.fromkeys(_HOME_VARIABLES, home)}
    mark = stack.enter_context(ending_with_this_process())
    under_real_home = {"PYTHONUSERBASE": site.getuserbase(), "SSTREAM_CACHE": str(cache_folder())}
    with _environment({**_EMBEDDED, **_huge_pages(), **mark, **under_real_home, **folders}):
        import ray
        from ray._private import ray_constants

        ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported before
        count = math.ceil(max(cpus or usable_cpus(), fewest_cpus))
        ray.init(
            address="local",
            num_cpus=count,
            include_dashboard=False,
            object_store_memory=min(
                _STORE_BYTES_FOR_A_CPU * max(count, 2), _MAX_STORE_BYTES, psutil.virtual_memory().available // 4
            ),
            logging_level=logging.ERROR,
            log_to_driver=False,
        )
    return real_home | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def _huge_pages() -> dict[str, str]:
    """Ask glibc for huge pages. Without them, Whisper spends a sixth of its time in page faults."""
    return {"GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")}


def _join(address: str) -> dict[str, str]:
    with _environment({"RAY_USAGE_STATS_ENABLED": "0"}):
        import ray

        try:
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None
    return {}


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@contextmanager
def _restore_signal_handler() -> Iterator[None]:
    """Restore the SIGTERM handler on exit, because Ray replaces the handler and does not put it back."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
