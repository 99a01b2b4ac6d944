"""The decorator that compiles hot loops, once for each machine."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from shard_tools.cache import cache_folder
from sstream.source_code import module_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Widens a number in a kernel, where `int` would keep the width of an array's element.
int64 = cast(Callable[[Any], int], np.int64)

_FOLDER = cache_folder()


def kernel(function: Function) -> Function:
    """Compile with Numba on first use. The code runs without the GIL, and is cached outside the install folder."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """Compile a small kernel that others call in a loop. It skips reference counting, so it cannot allocate arrays."""
    return _compile(function, _nrt=False)


def vector_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, which lets them run on vector registers."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


class _Kernel(CPUDispatcher):
    """A function that Numba compiles. Processes that start together wait for the first, and then load its result."""

    def compile(self, signature: Any) -> Any:
        # Numba's own lock comes first, as it does when one kernel compiles another.
        with global_compiler_lock, FileLock(Path(self.stats.cache_path, f"{self.__name__}.lock")):
            return super().compile(signature)


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    compiled = _Kernel(function, targetoptions={"nopython": True, "nogil": True, "error_model": "numpy", **options})
    # Numba notices a change only in a kernel's own file, so the folder's name covers the kernels that it calls.
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(users_folder or _FOLDER / "kernels", module_digest(function.__module__)))
    try:
        compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_folder
    return cast(Function, compiled)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that a kernel is not compiled twice: for memory-mapped and for writable arrays."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view
