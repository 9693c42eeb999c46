"""LLVM IR helpers that the SIMD intrinsics and the GEMM microkernels share."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from kiku.decoder.models.neural.cpu import HAS_FLOAT16_CONVERSION

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
F32 = ir.FloatType()
_HALF_MAX = 65504.0
_HALF_MIN = 2.0**-14
_EXPONENT_GAP = (127 - 15) << 23


def emit_call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def create_constant(element: Any, lanes: int, value: float) -> Any:
    return ir.Constant(ir.VectorType(element, lanes), [value] * lanes)


def emit_broadcast(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(empty, value, I32(0))
    return builder.shuffle_vector(first, empty, create_constant(I32, lanes, 0))


def select_lanes(builder: Any, vector: Any, lanes: range) -> Any:
    indices = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, indices)


def emit_load(builder: Any, pointer: Any, index: Any, lanes: int) -> Any:
    """Load `lanes` elements, starting at `pointer[index]`."""
    vector = ir.VectorType(pointer.type.pointee, lanes)
    return builder.load(
        builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer()), align=1
    )


def emit_store(builder: Any, pointer: Any, index: Any, vector: Any) -> None:
    target = builder.bitcast(builder.gep(pointer, [index]), vector.type.as_pointer())
    builder.store(vector, target, align=1)


def load_broadcast(builder: Any, pointer: Any, index: Any, lanes: int) -> Any:
    return emit_broadcast(builder, builder.load(builder.gep(pointer, [index])), lanes)


def emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return emit_call(builder, f"llvm.fmuladd.v{a.type.count}f32", a.type, a, b, c)


def emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def emit_minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def decode_float16(builder: Any, bits: Any) -> Any:
    """Convert the bits of 16-bit floats to 32-bit floats."""
    lanes = bits.type.count
    floats = ir.VectorType(F32, lanes)
    if HAS_FLOAT16_CONVERSION:
        return builder.fpext(builder.bitcast(bits, ir.VectorType(ir.HalfType(), lanes)), floats)
    # LLVM would call a library that may be missing. Subnormal values are up to 2^-15 off.
    shifted = builder.shl(
        builder.sext(bits, ir.VectorType(I32, lanes)), create_constant(I32, lanes, 13)
    )
    shifted = builder.and_(shifted, create_constant(I32, lanes, ~0x70000000))
    return builder.bitcast(builder.add(shifted, create_constant(I32, lanes, _EXPONENT_GAP)), floats)


def encode_float16(builder: Any, floats: Any) -> Any:
    """Return the bits of the nearest finite 16-bit floats."""
    lanes = floats.type.count
    words, halves = ir.VectorType(I32, lanes), ir.VectorType(I16, lanes)
    floats = emit_minimum(builder, floats, create_constant(F32, lanes, _HALF_MAX))
    floats = emit_maximum(builder, floats, create_constant(F32, lanes, -_HALF_MAX))
    if HAS_FLOAT16_CONVERSION:
        return builder.bitcast(builder.fptrunc(floats, ir.VectorType(ir.HalfType(), lanes)), halves)
    magnitude = emit_call(builder, f"llvm.fabs.v{lanes}f32", floats.type, floats)
    magnitude = builder.bitcast(
        emit_maximum(builder, magnitude, create_constant(F32, lanes, _HALF_MIN / 2)), words
    )
    magnitude = builder.sub(magnitude, create_constant(I32, lanes, _EXPONENT_GAP - (1 << 12)))
    sign = builder.lshr(builder.bitcast(floats, words), create_constant(I32, lanes, 16))
    sign = builder.and_(sign, create_constant(I32, lanes, 0x8000))
    return builder.trunc(
        builder.or_(builder.lshr(magnitude, create_constant(I32, lanes, 13)), sign), halves
    )
