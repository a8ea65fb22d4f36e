"""One complex number for each of several shots, in the processor's vector registers.

Numba vectorises only long loops, so this type gives it the vectors outright. LLVM maps them to
whatever the processor has. An array of them is indexed [entry, real or imaginary, lane].
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FUSED = ["contract"]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()
extending.register_model(_LanesType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _PAIR)
)


def empty(entries: int) -> Any:
    """Return an array whose vectors each lie within one line of the cache."""
    memory = np.empty((2 * entries + 1) * LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + 2 * entries * LANES].reshape(entries, 2, LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, entry: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [entry])


def _load(_: Any, array: Any, entry: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _LANES(array, types.int64), write


def _store(_: Any, array: Any, entry: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.int64, _LANES), write


def _spread(_: Any, number: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blank, first = _VECTOR(ir.Undefined), ir.VectorType(ir.IntType(32), LANES)(None)
        parts = cgutils.unpack_tuple(builder, values[0], 2)
        single = (builder.insert_element(blank, part, ir.IntType(32)(0)) for part in parts)
        return cgutils.pack_array(builder, [builder.shuffle_vector(x, x, first) for x in single])

    return _LANES(types.complex64), write


def _sum(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return builder.fadd(a, c, flags=_FUSED), builder.fadd(b, d, flags=_FUSED)


def _product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    ac, bd, ad, bc = (builder.fmul(*x, flags=_FUSED) for x in ((a, c), (b, d), (a, d), (b, c)))
    return builder.fsub(ac, bd, flags=_FUSED), builder.fadd(ad, bc, flags=_FUSED)


def _define(operation: Any, parts_of: Callable[..., Any]) -> None:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = (part for value in values for part in cgutils.unpack_tuple(builder, value, 2))
        return cgutils.pack_array(builder, parts_of(builder, *parts))

    extending.type_callable(operation)(lambda _: lambda a, b: _LANES if a == b == _LANES else None)
    extending.lower_builtin(operation, _LANES, _LANES)(write)


_define(operator.add, _sum)
_define(operator.mul, _product)

# load(array, entry), store(array, entry, lanes), and spread(number), which gives it to every lane.
load: Any = extending.intrinsic(_load)
store: Any = extending.intrinsic(_store)
spread: Any = extending.intrinsic(_spread)
