"""Emits LLVM code for int8 dot products, with the host CPU's instructions."""

from typing import Any

from llvmlite import binding, ir

from kiku.decoder.models.neural.cpu import ARM_DOT, INSTRUCTION_SET, PORTABLE
from kiku.decoder.models.neural.instructions import (
    I8,
    I16,
    I32,
    I64,
    create_constant,
    emit_call,
    emit_load,
    load_broadcast,
    select_lanes,
)

GROUP_SIZE = 4
"""The number of inputs whose weights are packed into one 32-bit lane."""
RUN_SIZE = 4 * GROUP_SIZE
"""The number of inputs that a CPU with no dot-product instruction sums in a lane's 16-bit
halves."""
_X86_PAIR_PRODUCTS = {
    4: ("ssse3.pmadd.ub.sw.128", "sse2.pmadd.wd"),
    8: ("avx2.pmadd.ub.sw", "avx2.pmadd.wd"),
    16: ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512"),
}


def _add_pairs(builder: Any, vector: Any) -> Any:
    return builder.add(
        *(select_lanes(builder, vector, range(index, vector.type.count, 2)) for index in (0, 1))
    )


def _cast_to_bytes(builder: Any, *words: Any) -> list[Any]:
    return [
        builder.bitcast(each, ir.VectorType(I8, GROUP_SIZE * INSTRUCTION_SET.lanes))
        for each in words
    ]


def _add_dot(builder: Any, sums: Any, inputs: Any, weights: Any) -> Any:
    """Add to each lane the products of its four input bytes and its four weight bytes."""
    byte_vectors = _cast_to_bytes(builder, inputs, weights)
    if INSTRUCTION_SET == ARM_DOT:
        return emit_call(
            builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, *byte_vectors
        )
    operands = byte_vectors if binding.llvm_version_info >= (22,) else [inputs, weights]
    return emit_call(
        builder,
        f"llvm.x86.avx512.vpdpbusd.{32 * INSTRUCTION_SET.lanes}",
        sums.type,
        sums,
        *operands,
    )


def add_group(builder: Any, sums: list[Any], inputs: Any, weights: Any) -> list[Any]:
    """Add to a row's accumulators the products of `GROUP_SIZE` inputs, read from these
    addresses."""
    levels = load_broadcast(builder, inputs, I64(0), INSTRUCTION_SET.lanes)
    loaded = (
        emit_load(builder, weights, I64(n * INSTRUCTION_SET.lanes), INSTRUCTION_SET.lanes)
        for n in range(len(sums))
    )
    return [_add_dot(builder, a, levels, b) for a, b in zip(sums, loaded, strict=True)]


def _multiply_pairs(builder: Any, inputs: Any, weights: Any) -> Any:
    """Return 16-bit sums of the products of adjacent pairs."""
    byte_vectors, pairs = (
        _cast_to_bytes(builder, inputs, weights),
        ir.VectorType(I16, 2 * INSTRUCTION_SET.lanes),
    )
    if INSTRUCTION_SET == PORTABLE:
        wide = (builder.sext(each, ir.VectorType(I16, 2 * pairs.count)) for each in byte_vectors)
        return _add_pairs(builder, builder.mul(*wide))
    return emit_call(
        builder, f"llvm.x86.{_X86_PAIR_PRODUCTS[INSTRUCTION_SET.lanes][0]}", pairs, *byte_vectors
    )


def _widen_pairs(builder: Any, pairs: Any) -> Any:
    count = pairs.type.count
    if INSTRUCTION_SET == PORTABLE:
        return _add_pairs(builder, builder.sext(pairs, ir.VectorType(I32, count)))
    name, ones = (
        f"llvm.x86.{_X86_PAIR_PRODUCTS[INSTRUCTION_SET.lanes][1]}",
        create_constant(I16, count, 1),
    )
    return emit_call(builder, name, ir.VectorType(I32, INSTRUCTION_SET.lanes), pairs, ones)


def add_run(
    builder: Any, sums: list[Any], inputs: Any, weights: Any, column_count: int
) -> list[Any]:
    """Add to a row's accumulators the products of `RUN_SIZE` inputs, read from these addresses.

    Widening costs as much as multiplying, so they are summed in 16 bits. `int8.pack_matrix`
    prevents overflow.
    """
    shorts: list[Any] = [None] * len(sums)
    for group in range(RUN_SIZE // GROUP_SIZE):
        levels = load_broadcast(builder, inputs, I64(group), INSTRUCTION_SET.lanes)
        for n, short in enumerate(shorts):
            loaded = emit_load(
                builder,
                weights,
                I64(group * column_count + n * INSTRUCTION_SET.lanes),
                INSTRUCTION_SET.lanes,
            )
            pairs = _multiply_pairs(builder, levels, loaded)
            shorts[n] = _pin_register(builder, builder.add(short, pairs) if group else pairs)
    return [
        _pin_register(builder, builder.add(a, _widen_pairs(builder, b)))
        for a, b in zip(sums, shorts, strict=True)
    ]


def _pin_register(builder: Any, vector: Any) -> Any:
    """Keep LLVM from reassociating the additions, which would spill registers."""
    if INSTRUCTION_SET == PORTABLE:
        return vector
    return builder.asm(ir.FunctionType(vector.type, [vector.type]), "", "=v,0", [vector], True)
