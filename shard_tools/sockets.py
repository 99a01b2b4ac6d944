"""Short paths for Unix sockets. Ray and loader workers make theirs in `$TMPDIR`, which may be too long for that."""

from __future__ import annotations

import multiprocessing.util
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shard_tools.errors import InputError

_MAX_PATH_BYTES = 103  # macOS's limit. Linux allows 107
_SHORT_FOLDERS = "/tmp", "/var/tmp", "/dev/shm"
_WORKER_SOCKET = "/pymp-12345678/listener-12345678"


@contextmanager
def short_path_to(folder: str, socket: str) -> Iterator[str]:
    """Yield `folder` if a path such as `socket` fits after it, and otherwise a link to it that has a short path."""
    if _fits(folder + socket):
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="sstream-", dir=_short_folder(folder)) as private:
        Path(folder).mkdir(parents=True, exist_ok=True)
        Path(private, "tmp").symlink_to(Path(folder).absolute())
        yield f"{private}/tmp"


def prepare_worker_sockets() -> None:
    """Give `multiprocessing` a short folder if it needs one. Loader workers hand over their tensors through it."""
    if not _fits((usual := tempfile.gettempdir()) + _WORKER_SOCKET):
        tempfile.tempdir = _short_folder(usual)
        try:
            multiprocessing.util.get_temp_dir()  # The first call chooses the folder, for child processes too.
        finally:
            tempfile.tempdir = usual


def _fits(path: str) -> bool:
    """Windows uses other means than such sockets."""
    return os.name != "posix" or len(os.fsencode(path)) <= _MAX_PATH_BYTES


def _short_folder(long_folder: str) -> str:
    for folder in _SHORT_FOLDERS:
        if os.access(folder, os.W_OK):
            return folder
    raise InputError(f"{long_folder} is too long a path for sockets, and /tmp cannot be written: set a shorter TMPDIR")
