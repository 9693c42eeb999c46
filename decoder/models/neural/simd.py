"""A SIMD vector of 16 floats for numba kernels, with `+`, `-`, `*` and `/`.

LLVM maps it to the CPU's registers. Unlike in an auto-vectorized loop, the order of every sum is
fixed, so a result never depends on its row's position.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from kiku.decoder.models.neural.instructions import (
    F32,
    I32,
    I64,
    create_constant,
    decode_float16,
    emit_broadcast,
    emit_fma,
    emit_load,
    emit_maximum,
    emit_minimum,
    emit_store,
    encode_float16,
    select_lanes,
)
from kiku.dsp.jit import define_intrinsic

LANES = 16
_FLOATS, _WORDS = ir.VectorType(F32, LANES), ir.VectorType(I32, LANES)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in a float's lowest bits
_EXP_LIMIT = 60.0  # avoids subnormal products, which are slow


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Vector")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _VECTOR if a == b == _VECTOR else None)
    lower_builtin(function, _VectorType, _VectorType)(
        lambda context, builder, signature, operands: getattr(builder, instruction)(*operands)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _create_intrinsic(emit_code: Callable[..., Any], result: Any, *operands: Any) -> Any:
    """Return an intrinsic's signature and code generator. `emit_code` gets array pointers."""

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit_code(builder, *arguments)

    return result(*operands), generate_code


def _create_vector(value: float) -> Any:
    return create_constant(F32, LANES, value)


@define_intrinsic
def broadcast_scalar(_: Any, value: Any) -> Any:
    return _create_intrinsic(
        lambda builder, x: emit_broadcast(builder, x, LANES), _VECTOR, types.float32
    )


@define_intrinsic
def load_vector(_: Any, array: Any, index: Any) -> Any:
    """Load from a flat `index` of a contiguous array, unchecked. `uint16` holds 16-bit floats."""

    def emit_code(builder: Any, data: Any, offset: Any) -> Any:
        vector = emit_load(builder, data, offset, LANES)
        return decode_float16(builder, vector) if array.dtype == types.uint16 else vector

    return _create_intrinsic(emit_code, _VECTOR, array, types.intp)


@define_intrinsic
def load_difference(_: Any, a: Any, index: Any, b: Any, b_index: Any, factor: Any) -> Any:
    """Compute `a - b * factor` exactly for two `int32` arrays, and convert it to floats."""

    def emit_code(builder: Any, a: Any, offset: Any, b: Any, b_offset: Any, factor: Any) -> Any:
        product = builder.mul(
            emit_load(builder, b, b_offset, LANES), emit_broadcast(builder, factor, LANES)
        )
        return builder.sitofp(builder.sub(emit_load(builder, a, offset, LANES), product), _FLOATS)

    return _create_intrinsic(emit_code, _VECTOR, a, types.intp, b, types.intp, types.int32)


@define_intrinsic
def store_vector(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store at a flat `index`.

    `uint8` takes rounded values from 0 to 255, and `int8` those less 128.
    """

    def emit_code(builder: Any, data: Any, offset: Any, value: Any) -> None:
        if array.dtype == types.uint16:
            value = encode_float16(builder, value)
        elif array.dtype != types.float32:
            rounder = _ROUNDER - 128 * (array.dtype == types.int8)
            value = builder.bitcast(builder.fadd(value, _create_vector(rounder)), _WORDS)
            value = builder.trunc(value, ir.VectorType(data.type.pointee, LANES))
        emit_store(builder, data, offset, value)

    return _create_intrinsic(emit_code, types.void, array, types.intp, _VECTOR)


@define_intrinsic
def compute_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""
    return _create_intrinsic(emit_fma, _VECTOR, _VECTOR, _VECTOR, _VECTOR)


@define_intrinsic
def select_max(_: Any, a: Any, b: Any) -> Any:
    return _create_intrinsic(emit_maximum, _VECTOR, _VECTOR, _VECTOR)


@define_intrinsic
def select_min(_: Any, a: Any, b: Any) -> Any:
    return _create_intrinsic(emit_minimum, _VECTOR, _VECTOR, _VECTOR)


def _create_reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit_code(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            low, high = select_lanes(builder, vector, range(half)), range(half, 2 * half)
            vector = combine(builder, low, select_lanes(builder, vector, high))
        return builder.extract_element(vector, I32(0))

    return _create_intrinsic(emit_code, types.float32, _VECTOR)


@define_intrinsic
def reduce_sum(_: Any, vector: Any) -> Any:
    return _create_reduction(lambda builder, a, b: builder.fadd(a, b))


@define_intrinsic
def reduce_max(_: Any, vector: Any) -> Any:
    return _create_reduction(emit_maximum)


@define_intrinsic
def reduce_min(_: Any, vector: Any) -> Any:
    return _create_reduction(emit_minimum)


def _emit_exp(builder: Any, x: Any) -> Any:
    """Emit a power of two, times the Taylor series of the remainder."""
    x = emit_maximum(
        builder, emit_minimum(builder, x, _create_vector(_EXP_LIMIT)), _create_vector(-_EXP_LIMIT)
    )
    rounded = emit_fma(builder, x, _create_vector(1.4426950408889634), _create_vector(_ROUNDER))
    remainder = emit_fma(
        builder,
        builder.fsub(rounded, _create_vector(_ROUNDER)),
        _create_vector(-0.6931471805599453),
        x,
    )
    series = _create_vector(1 / 120)
    for coefficient in (1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = emit_fma(builder, series, remainder, _create_vector(coefficient))
    power = builder.shl(builder.bitcast(rounded, _WORDS), create_constant(I32, LANES, 23))
    return builder.bitcast(builder.add(builder.bitcast(series, _WORDS), power), _FLOATS)


@define_intrinsic
def compute_exp(_: Any, vector: Any) -> Any:
    """The relative error is below 5e-6. Arguments are clamped to between -60 and 60."""
    return _create_intrinsic(_emit_exp, _VECTOR, _VECTOR)


@define_intrinsic
def apply_gate(_: Any, vector: Any, gate: Any) -> Any:
    """`vector * sigmoid(gate)`."""

    def emit_code(builder: Any, x: Any, gate_value: Any) -> Any:
        return builder.fdiv(
            x, builder.fadd(_create_vector(1.0), _emit_exp(builder, builder.fneg(gate_value)))
        )

    return _create_intrinsic(emit_code, _VECTOR, _VECTOR, _VECTOR)


@define_intrinsic
def erase_literal(_: Any, constant: Any) -> Any:
    """Return `constant` with a non-literal type, since numba recompiles a callee for each
    literal."""
    kind = types.unliteral(constant)
    return _create_intrinsic(lambda builder, value: value, kind, kind)


@define_intrinsic
def get_address(_: Any, array: Any) -> Any:
    return _create_intrinsic(lambda builder, data: builder.ptrtoint(data, I64), types.intp, array)


@define_intrinsic
def view_address(_: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """Like `numba.carray`, but from an integer address, and for kernels without reference
    counting."""
    kind = types.Array(dtype.instance_type, len(shape), "C")

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, lengths = context.make_array(kind)(context, builder), values[1]
        strides = [context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
        for length in cgutils.unpack_tuple(builder, lengths)[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.inttoptr(values[0], array.data.type)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(types.intp, types.UniTuple(types.intp, len(shape)), dtype), generate_code
