"""GEMM microkernels: tiles of up to 8 rows by 32 columns, accumulated in registers.

They are emitted as LLVM IR for the host CPU. Each sum runs over its inputs in order, so a row's
result does not depend on the other rows.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from kiku.decoder.models.neural.byte_products import GROUP_SIZE, RUN_SIZE, add_group, add_run
from kiku.decoder.models.neural.cpu import ARM_DOT, INSTRUCTION_SET, PORTABLE
from kiku.decoder.models.neural.instructions import (
    F32,
    I8,
    I16,
    I32,
    I64,
    create_constant,
    decode_float16,
    emit_call,
    emit_fma,
    emit_load,
    emit_store,
    load_broadcast,
)
from kiku.dsp.jit import define_intrinsic

TILE_ROWS = 8
TILE_COLUMNS = 32
HALF_COLUMNS = 16
INPUT_DTYPE: Any = np.int8 if INSTRUCTION_SET in (ARM_DOT, PORTABLE) else np.uint8
"""The dtype of the byte tile's inputs."""

Sums = dict[tuple[int, int], Any]
"""An accumulator register for each row and first column."""


def _split_tile(
    row_count: int, max_rows: int, register_count: int
) -> Iterator[tuple[range, range]]:
    """Yield the rows and first columns of each part of a tile that fits in the registers."""
    width = INSTRUCTION_SET.lanes * register_count
    for column in range(0, TILE_COLUMNS, width):
        for row in range(0, row_count, max_rows):
            rows = range(row, min(row + max_rows, row_count))
            yield rows, range(column, column + width, INSTRUCTION_SET.lanes)


def _emit_sum_loop(
    builder: Any, step_count: Any, start: Sums, add: Callable[[Any, Sums], Sums]
) -> Sums:
    """Emit a loop of `step_count` iterations, at least one, that accumulates with `add`."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    step = builder.phi(I64)
    sums = {key: builder.phi(value.type) for key, value in start.items()}
    added, next_step = add(step, sums), builder.add(step, I64(1))
    step.add_incoming(I64(0), before)
    step.add_incoming(next_step, body)
    for key, phi in sums.items():
        phi.add_incoming(start[key], before)
        phi.add_incoming(added[key], body)
    builder.cbranch(builder.icmp_signed("<", next_step, step_count), body, after)
    builder.position_at_end(after)
    return added


def _emit_index(builder: Any, index: Any, stride: Any, offset: Any) -> Any:
    index, stride, offset = (I64(x) if isinstance(x, int) else x for x in (index, stride, offset))
    return builder.add(builder.mul(index, stride), offset)


def _emit_prefetch(builder: Any, pointer: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(pointer, [index]), I8.as_pointer())
    hints = I32(0), I32(2), I32(1)  # for reading, into the L2 cache, as data
    emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)


def _emit_byte_tile(builder: Any, row_count: int, arguments: list[Any]) -> None:
    inputs, stride, group_count, weights, prefetch, prefetch_bytes, out = arguments
    inputs, weights, out = (builder.inttoptr(x, I32.as_pointer()) for x in (inputs, weights, out))
    parts = list(_split_tile(row_count, *INSTRUCTION_SET.byte_tile))
    groups_per_step = 1 if INSTRUCTION_SET.has_dot else RUN_SIZE // GROUP_SIZE
    step_count = builder.udiv(group_count, I64(groups_per_step))
    # Prefetches are spread over all parts, since a burst would stall one.
    prefetch_count = -(-2 * groups_per_step // len(parts))
    slice_count = prefetch_count * len(parts)
    fetch_step = builder.udiv(
        _emit_index(builder, prefetch_bytes, groups_per_step, slice_count - 1), I64(slice_count)
    )
    for part, (rows, columns) in enumerate(parts):
        start = _emit_index(
            builder, part * prefetch_count, builder.mul(step_count, fetch_step), prefetch
        )
        fetched = builder.inttoptr(start, I8.as_pointer())

        def add_step(
            step: Any,
            sums: Sums,
            rows: range = rows,
            columns: range = columns,
            prefetch_pointer: Any = fetched,
        ) -> Sums:
            for n in range(prefetch_count):
                _emit_prefetch(
                    builder,
                    prefetch_pointer,
                    builder.mul(_emit_index(builder, step, prefetch_count, n), fetch_step),
                )
            added: Sums = {}
            group = builder.mul(step, I64(groups_per_step))
            panel = builder.gep(weights, [_emit_index(builder, group, TILE_COLUMNS, columns.start)])
            for row in rows:
                levels = builder.gep(inputs, [_emit_index(builder, row, stride, group)])
                keys = [(row, column) for column in columns]
                operands = builder, [sums[each] for each in keys], levels, panel
                after = (
                    add_group(*operands)
                    if INSTRUCTION_SET.has_dot
                    else add_run(*operands, TILE_COLUMNS)
                )
                added |= zip(keys, after, strict=True)
            return added

        zeros = {
            (row, c): create_constant(I32, INSTRUCTION_SET.lanes, 0)
            for row in rows
            for c in columns
        }
        for (row, c), value in _emit_sum_loop(builder, step_count, zeros, add_step).items():
            emit_store(builder, out, I64(row * TILE_COLUMNS + c), value)


@define_intrinsic
def multiply_byte_tile(_: Any, row_count: Any, arguments: Any) -> Any:
    """Compute the integer products of 1 to 8 rows of bytes with one panel of weights.

    `arguments` are: the first row's address, the rows' stride and their length in groups; the
    panel's address; an address to prefetch from, and the bytes to prefetch with each group; the
    address of the (8, 32) sums.
    """

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        done = builder.append_basic_block()
        switch = builder.switch(values[0], done)
        for count in range(1, TILE_ROWS + 1):
            case = builder.append_basic_block()
            switch.add_case(I64(count), case)
            builder.position_at_end(case)
            _emit_byte_tile(builder, count, unpacked)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(types.intp, types.UniTuple(types.intp, 7)), generate_code


@define_intrinsic
def multiply_half_tile(_: Any, arguments: Any) -> Any:
    """Multiply 8 rows of floats by 32 columns of 16-bit floats, stored as two runs of 16.

    `arguments` are: the first row's address, the rows' stride and their length; the columns'
    address, their stride from one input to the next, from the first run to the second, and to the
    data to prefetch; the result's address and stride. Strides count elements.
    """

    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, values[0])
        inputs, stride, input_count, halves, step, gap, prefetch, out, out_stride = unpacked
        inputs, out = (builder.inttoptr(x, F32.as_pointer()) for x in (inputs, out))
        halves = builder.inttoptr(halves, I16.as_pointer())
        for rows, columns in _split_tile(TILE_ROWS, *INSTRUCTION_SET.float_tile):

            def add_step(
                input_index: Any, sums: Sums, rows: range = rows, columns: range = columns
            ) -> Sums:
                loaded, added = {}, {}
                for c in columns:
                    run = _emit_index(builder, c // HALF_COLUMNS, gap, c % HALF_COLUMNS)
                    index = _emit_index(builder, input_index, step, run)
                    loaded[c] = decode_float16(
                        builder, emit_load(builder, halves, index, INSTRUCTION_SET.lanes)
                    )
                    if rows.start == c % HALF_COLUMNS == 0:
                        _emit_prefetch(builder, halves, builder.add(index, prefetch))
                for row in rows:
                    value = load_broadcast(
                        builder,
                        inputs,
                        _emit_index(builder, row, stride, input_index),
                        INSTRUCTION_SET.lanes,
                    )
                    for c in columns:
                        added[row, c] = emit_fma(builder, value, loaded[c], sums[row, c])
                return added

            zeros = {
                (row, c): create_constant(F32, INSTRUCTION_SET.lanes, 0)
                for row in rows
                for c in columns
            }
            for (row, c), value in _emit_sum_loop(builder, input_count, zeros, add_step).items():
                emit_store(builder, out, _emit_index(builder, row, out_stride, c), value)

    return types.void(types.UniTuple(types.intp, 9)), generate_code
