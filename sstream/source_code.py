"""Hashes of Python source code, which tell a cache that the code behind its entries has changed."""

import os
import re
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from shard_tools.manifest import fingerprint

_INSTALLED = sys.prefix + os.sep, sys.base_prefix + os.sep
_IMPORT = re.compile(r"^(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)


@cache
def module_digest(name: str) -> str:
    """Hash an imported module with the modules that it imports at its top, apart from installed libraries."""
    sources: dict[str, str] = {}
    pending, package = [name], name.partition(".")[0]
    while pending:
        module = sys.modules.get(current := pending.pop())
        path = getattr(module, "__file__", None) or ""
        is_library = current.partition(".")[0] != package and path.startswith(_INSTALLED)
        if module is None or current in sources or is_library or not path.endswith(".py"):
            continue
        sources[current] = Path(path).read_text("utf-8", "replace")
        for origin, names in _IMPORT.findall(sources[current]):
            origin = origin and resolve_name(origin, module.__package__)
            pending += [origin, *(f"{origin}.{each}".lstrip(".") for each in re.findall(r"[\w.]+", names))]
    return fingerprint(sorted(sources.values()))
