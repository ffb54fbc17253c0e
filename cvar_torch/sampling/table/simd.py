"""Vector instructions on four doubles at once, for compiled loops.

Numba vectorises across the iterations of a loop only, and these rows are picked by index. A quad is
a tuple of four floats, or a row of a contiguous `[n, 4]` array. Indices are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_QUAD = types.UniTuple(types.float64, 4)
_ROWS = types.Array(types.float64, 2, "C")


def _address(context: Any, builder: Any, array: Any, index: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index], source_etype=_VECTOR)


def _vector(builder: Any, quad: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for i in range(4):
        vector = builder.insert_element(vector, builder.extract_value(quad, i), ir.IntType(32)(i))
    return vector


def _quad(context: Any, builder: Any, vector: Any) -> Any:
    parts = [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(4)]
    return context.make_tuple(builder, _QUAD, parts)


def _get(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, *arguments)
        return _quad(context, builder, builder.load(address, align=8, typ=_VECTOR))

    return _QUAD(_ROWS, types.uint64), generate


def _put(typing: Any, array: Any, index: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, *arguments[:2])
        builder.store(_vector(builder, arguments[2]), address, align=8)
        return context.get_dummy_value()

    return types.void(_ROWS, types.uint64, _QUAD), generate


def _arithmetic(operation: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (_vector(builder, quad) for quad in arguments)
        return _quad(context, builder, getattr(builder, operation)(*vectors))

    return intrinsic(lambda typing, first, second: (_QUAD(_QUAD, _QUAD), generate))


get: Any = intrinsic(_get)
"""`get(array, i)` is `array[i]`."""
put: Any = intrinsic(_put)
"""`put(array, i, quad)` is `array[i] = quad`."""
plus, times = _arithmetic("fadd"), _arithmetic("fmul")
