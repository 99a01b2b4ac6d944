"""Load obstore so that it also works after a fork.

obstore's I/O threads are global to the loaded library. A forked child has none of these threads, and would wait for
ever even with a new client. So a child loads a fresh copy of the library, which starts threads of its own.
"""

from __future__ import annotations

import importlib
import os
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError

try:
    import obstore
except ImportError:
    raise InputError("URLs need obstore: install sstream with the extra `cloud` or `all`") from None

_loaded: dict[int, Any] = {os.getpid(): obstore}
_locks: dict[int, threading.Lock] = {}


def store_library() -> Any:
    """Return this process's `obstore` module."""
    process = os.getpid()
    with _locks.setdefault(process, threading.Lock()):
        if process not in _loaded:
            _loaded[process] = _load_copy()
    return _loaded[process]


def _load_copy() -> Any:
    package = Path(obstore.__file__).parent
    for name in [name for name in sys.modules if name.partition(".")[0] == "obstore"]:
        del sys.modules[name]
    with tempfile.TemporaryDirectory(dir=cache_folder()) as folder:
        shutil.copytree(package, Path(folder, "obstore"))
        Path(folder, "obstore.libs").symlink_to(package.with_name("obstore.libs"))
        sys.path.insert(0, folder)
        try:
            return importlib.import_module("obstore")
        finally:
            sys.path.remove(folder)
