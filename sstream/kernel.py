"""The decorator that compiles hot loops, once for each machine."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock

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


def _compile(function: Function, **options: Any) -> Function:
    # Numba notices a change only in a kernel's own file, so the folder's name covers the kernels that it calls.
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(users_folder or _FOLDER / "kernels", module_digest(function.__module__)))
    try:
        dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    if numba.config.DISABLE_JIT:
        return function
    load, load_or_compile = dispatcher._cache.load_overload, dispatcher.compile

    def compile_once(signature: Any) -> Any:
        """Only a cache miss takes the lock. Actors that start together wait for the first, and load its result."""
        with global_compiler_lock, ExitStack() as held:
            dispatcher._cache.load_overload = lambda *key: (
                load(*key) or (held.enter_context(_lock(os.getpid())) and load(*key))
            )
            return load_or_compile(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


@cache
def _lock(process: int) -> FileLock:
    """Each process has its own lock object, since a forked loader worker cannot use the one that it inherits."""
    return FileLock(_FOLDER / "kernels.lock")


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that a kernel is not compiled twice: for memory-mapped and for writable arrays."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view
