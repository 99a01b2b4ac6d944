"""The user's cache folder, and an optional disk cache inside it for data read from URLs."""

from __future__ import annotations

import os
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError


def cache_folder() -> Path:
    """Return the first writable one of `$SSTREAM_CACHE`, the user's cache folder and a private temporary folder.

    Compiled code is loaded from the folder, so a folder that another user owns is never chosen. Windows has no
    user numbers, and gives each user a temporary folder.
    """
    user = os.getuid() if hasattr(os, "getuid") else None
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    choices = (
        os.environ.get("SSTREAM_CACHE"),
        Path(home, "sstream"),
        Path(tempfile.gettempdir(), "sstream" if user is None else f"sstream-{user}"),
    )
    for folder in (Path(choice) for choice in choices if choice):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            continue
        if user in (None, folder.stat().st_uid) and os.access(folder, os.W_OK):
            return folder
    raise InputError("there is no writable cache folder: set SSTREAM_CACHE to a folder of your own")


def read_cache() -> Any:
    """Return the cache of `$SSTREAM_CACHE_GB` gigabytes that all of a user's processes share, or None if it is off."""
    text = os.environ.get("SSTREAM_CACHE_GB") or "0"
    if not re.fullmatch(r"\d+\.?\d*", text):
        raise InputError(f"SSTREAM_CACHE_GB is {text!r}: expected a number of gigabytes, such as 50")
    return _open_cache(cache_folder() / "ranges", int(float(text) * 1e9), os.getpid()) if float(text) else None


@cache
def _open_cache(folder: Path, size: int, process: int) -> Any:
    """Its keys are strings and its values bytes, which diskcache stores as they are, with no pickle."""
    import diskcache

    return diskcache.Cache(folder, size_limit=size, disk_min_file_size=0)
