"""Start Ray on this machine, or join a cluster."""

from __future__ import annotations

import logging
import os
import secrets
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from shard_tools.errors import InputError

_OBJECT_STORE_BYTES = 200 << 20  # only job handles pass through it
_TOKEN = secrets.token_hex(32)  # one for the process, since Ray remembers it from one start to the next

# Ray reads the first variable on import, and binds to the loopback interface only if that variable is 0.
_EMBEDDED = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


@contextmanager
def connect(address: str | None, cpus: int | None) -> Iterator[dict[str, str]]:
    """Connect to Ray, and yield the environment variables that actors must set.

    An existing connection is reused, and is left open afterwards.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield {}
        return
    with ExitStack() as stack:
        stack.enter_context(_restore_signal_handler())
        environment = _start_embedded(stack, cpus) if address in (None, "local") else _join(str(address))
        stack.callback(sys.modules["ray"].shutdown)
        yield environment


def _start_embedded(stack: ExitStack, cpus: int | None) -> dict[str, str]:
    """Start a private Ray instance on this machine, and return the variables that restore HOME in its actors.

    Ray probes cloud metadata addresses unless it finds a bootstrap file in HOME, so it gets a temporary HOME with one.
    """
    real_home = str(Path.home())
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="sstream-ray-", ignore_cleanup_errors=True))
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
    Path(home, ".ray").mkdir(mode=0o700)
    Path(home, ".ray", "auth_token").touch(mode=0o600)
    Path(home, ".ray", "auth_token").write_text(_TOKEN)
    with _environment({**_EMBEDDED, **_huge_pages(), "HOME": home, "PYTHONUSERBASE": site.getuserbase()}):
        import ray
        from ray._private import ray_constants

        ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported before
        ray.init(
            address="local",
            num_cpus=cpus,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
            log_to_driver=False,
        )
    return {"HOME": real_home}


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
