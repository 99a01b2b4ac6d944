"""A prefetch instruction for kernels, since the search waits on memory more than it computes.

`prefetch(array, index)` starts to load `array[index]` into the processor's cache. An index out of bounds is safe.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_READ, _KEEP_IN_ALL_CACHES, _DATA = 0, 3, 1


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(data, [context.cast(builder, arguments[1], index, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        options = map(cgutils.int32_t, (_READ, _KEEP_IN_ALL_CACHES, _DATA))
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), *options])
        return context.get_dummy_value()

    return types.none(array, index), generate


prefetch: Callable[[np.ndarray, Any], None] = intrinsic(_prefetch)
