"""The decorator that compiles hot loops, once for each machine."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock

from shard_tools.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Widens a number in a kernel, where `int` would keep the width of an array's element.
int64 = cast(Callable[[Any], int], np.int64)

_FOLDER = cache_folder()


def kernel(function: Function) -> Function:
    """Compile with Numba on first use. The code runs without the GIL, and is cached outside the install folder."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """For a small kernel that others call in a loop. It cannot make arrays, and counts no references to its own."""
    return _compile(function, _nrt=False)


def vector_kernel(function: Function) -> Function:
    """For a kernel whose sums may be taken in any order, so that they run on vector registers."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, **options: Any) -> Function:
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users_choice or str(_FOLDER / "kernels")
    try:
        dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = users_choice
    if not numba.config.DISABLE_JIT:
        load_or_compile = dispatcher.compile

        def compile_in_turn(signature: Any) -> Any:
            with _lock(os.getpid()):  # actors that start together wait for the first, and then load what it compiled
                return load_or_compile(signature)

        dispatcher.compile = compile_in_turn
    return cast(Function, dispatcher)


@cache
def _lock(process: int) -> FileLock:
    """One for each process, since a loader's worker cannot use the one that it inherits."""
    return FileLock(_FOLDER / "kernels.lock")


def read_only(array: np.ndarray) -> np.ndarray:
    """Arrays mapped from files are read-only, and a kernel would be compiled once more for those that are not."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view
