"""A SIMD vector of eight floats as one value in a kernel, so that a sum over many rows stays in registers.

`load(array, row)` and `store(array, row, vector)` work on contiguous float32 arrays [rows, LANES]. `splat(number)`
makes a vector with the number in every lane. Vectors can be added, multiplied and divided.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8  # They fill a vector register of AVX2.

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _load(typing_context: Any, array: Any, row: Any) -> Any:
    return _LANES(array, row), lambda context, builder, *rest: builder.load(_address(context, builder, *rest), align=4)


def _store(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, row, value), generate


def _splat(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(types.float32), generate


def _define(operation: Any, instruction: str) -> None:
    """Overload a Python operator for two vectors with an LLVM instruction."""

    def typed(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(a, b), generate

    compiled = intrinsic(typed)
    overload(operation)(lambda a, b: (lambda a, b: compiled(a, b)) if a == b == _LANES else None)


for _operation, _instruction in (operator.add, "fadd"), (operator.mul, "fmul"), (operator.truediv, "fdiv"):
    _define(_operation, _instruction)

load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splat)
