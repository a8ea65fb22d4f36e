"""A Numba type that holds 16 complex numbers, one for each of 16 shots, in SIMD registers.

Each of the 16 positions is a *lane*. A *lane vector* is a pair of LLVM vectors in single precision:
the real parts and the imaginary parts. Numba vectorises only long loops by itself, so this module
emits vector instructions directly, and LLVM maps them to whatever the processor has.

A *lane array* is a float32 NumPy array indexed [entry, real or imaginary part, lane]. These
operations are available in compiled code only:

- `load(array, entry)` returns one entry of a lane array as a lane vector.
- `store(array, entry, vector)` writes a lane vector to an entry. Neither checks the bounds.
- `broadcast(number)` returns a lane vector with the same complex number in every lane.
- `a + b` and `a * b` add and multiply two lane vectors, lane by lane.

The functions behind the first three follow Numba's protocol for intrinsics. Each receives the types
of its arguments, and returns a signature together with a function that emits the LLVM code.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# Sixteen floats take 64 bytes, which is one cache line or one AVX-512 register.
LANES = 16
_BYTES_PER_FLOAT = 4

_LLVM_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_LLVM_LANE_VECTOR = ir.ArrayType(_LLVM_FLOATS, 2)
# This flag lets LLVM fuse a multiplication and an addition into one instruction.
_ALLOW_FUSING = ["contract"]


class _LaneVectorType(types.Type):  # type: ignore[misc]
    """The type of a lane vector in Numba's type system."""

    def __init__(self) -> None:
        super().__init__("lanes")


_LANE_VECTOR = _LaneVectorType()
# Tell Numba how the type is represented in LLVM.
extending.register_model(_LaneVectorType)(
    lambda manager, numba_type: extending.models.PrimitiveModel(
        manager, numba_type, _LLVM_LANE_VECTOR
    )
)


def empty(entries: int) -> Any:
    """Return an uninitialised lane array, aligned so that no 16 floats straddle two cache lines."""
    size = 2 * entries * LANES
    memory = np.empty(size + LANES, np.float32)
    floats_to_boundary = (-memory.ctypes.data // _BYTES_PER_FLOAT) % LANES
    return memory[floats_to_boundary : floats_to_boundary + size].reshape(entries, 2, LANES)


def _entry_pointer(context: Any, builder: Any, array_type: Any, array: Any, entry: Any) -> Any:
    """Emit the address of `array[entry]`, as a pointer to a lane vector."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _LLVM_LANE_VECTOR.as_pointer()), [entry])


def _load(_typing_context: Any, array_type: Any, entry_type: Any) -> Any:
    """Define the intrinsic `load(array, entry)`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, entry = arguments
        pointer = _entry_pointer(context, builder, array_type, array, entry)
        return builder.load(pointer, align=_BYTES_PER_FLOAT)

    return _LANE_VECTOR(array_type, types.int64), emit


def _store(_typing_context: Any, array_type: Any, entry_type: Any, vector_type: Any) -> Any:
    """Define the intrinsic `store(array, entry, vector)`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, entry, vector = arguments
        pointer = _entry_pointer(context, builder, array_type, array, entry)
        builder.store(vector, pointer, align=_BYTES_PER_FLOAT)

    return types.void(array_type, types.int64, _LANE_VECTOR), emit


def _broadcast(_typing_context: Any, number_type: Any) -> Any:
    """Define the intrinsic `broadcast(number)`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # LLVM's idiom for this is to put the number in lane 0, and shuffle with an all-zero mask.
        undefined = _LLVM_FLOATS(ir.Undefined)
        zero_mask = ir.VectorType(ir.IntType(32), LANES)(None)
        parts = []
        for real_or_imaginary in cgutils.unpack_tuple(builder, arguments[0], 2):
            in_lane_0 = builder.insert_element(undefined, real_or_imaginary, ir.IntType(32)(0))
            parts.append(builder.shuffle_vector(in_lane_0, in_lane_0, zero_mask))
        return cgutils.pack_array(builder, parts)

    return _LANE_VECTOR(types.complex64), emit


def _emit_sum(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Emit the real and imaginary parts of (a + ib) + (c + id)."""
    return builder.fadd(a, c, flags=_ALLOW_FUSING), builder.fadd(b, d, flags=_ALLOW_FUSING)


def _emit_product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Emit the real and imaginary parts of (a + ib)·(c + id)."""
    ac = builder.fmul(a, c, flags=_ALLOW_FUSING)
    bd = builder.fmul(b, d, flags=_ALLOW_FUSING)
    ad = builder.fmul(a, d, flags=_ALLOW_FUSING)
    bc = builder.fmul(b, c, flags=_ALLOW_FUSING)
    return builder.fsub(ac, bd, flags=_ALLOW_FUSING), builder.fadd(ad, bc, flags=_ALLOW_FUSING)


def _register_operator(operation: Any, emit_parts: Callable[..., Any]) -> None:
    """Teach Numba a binary operator on two lane vectors.

    `emit_parts` takes LLVM's builder and the real and imaginary parts of both operands, and returns
    the two parts of the result.
    """

    def result_type(left_type: Any, right_type: Any) -> Any:
        return _LANE_VECTOR if left_type == right_type == _LANE_VECTOR else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (cgutils.unpack_tuple(builder, operand, 2) for operand in arguments)
        return cgutils.pack_array(builder, emit_parts(builder, *left, *right))

    extending.type_callable(operation)(lambda _typing_context: result_type)
    extending.lower_builtin(operation, _LANE_VECTOR, _LANE_VECTOR)(emit)


_register_operator(operator.add, _emit_sum)
_register_operator(operator.mul, _emit_product)

load: Any = extending.intrinsic(_load)
store: Any = extending.intrinsic(_store)
broadcast: Any = extending.intrinsic(_broadcast)
