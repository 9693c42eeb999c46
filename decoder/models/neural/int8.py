"""Matrix products in 8 bits: `out = rows @ weights + bias`.

Weights are signed bytes with a scale for each output. Each input row is quantized to 256 levels
between its own minimum and maximum. The sums are exact, so a row's result does not depend on the
other rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kiku.decoder.models.neural.byte_products import GROUP_SIZE, RUN_SIZE
from kiku.decoder.models.neural.gemm_microkernels import (
    INPUT_DTYPE,
    TILE_COLUMNS,
    TILE_ROWS,
    multiply_byte_tile,
)
from kiku.decoder.models.neural.simd import (
    LANES,
    broadcast_scalar,
    compute_fma,
    erase_literal,
    get_address,
    load_difference,
    load_vector,
    reduce_max,
    reduce_min,
    select_max,
    select_min,
    store_vector,
)
from kiku.dsp.jit import compile_inline, compile_kernel

Floats = NDArray[np.float32]
_CACHE_LINE = 64
# The 16-bit sum to which each input belongs.
_SHORT_SUMS = np.eye(2, dtype=np.float32)[np.arange(RUN_SIZE) // 2 % 2]
_MAX_SAME_SIGN_SUM = 124  # Rounding each of eight weights may add 0.5.
_SIGN_SHIFT = 128 if np.int8 == INPUT_DTYPE else 0


class PackedMatrix(NamedTuple):
    """Its outputs are padded with zeros to a multiple of 32: `len(matrix.bias)`."""

    panels: NDArray[np.int8]
    """(outputs / 32, inputs / 4, 32 * 4): the weights in the order that they are read."""
    scales: Floats
    sums: NDArray[np.int32]
    """The sum of each output's weights, which removes the inputs' zero point."""
    bias: Floats

    def get_item(self, index: int) -> PackedMatrix:
        """The Python version of `get_matrix`, since a kernel cannot return an array view."""
        return PackedMatrix(*(np.asarray(array)[index] for array in self))

    def copy_from(self, other: PackedMatrix) -> None:
        """Copy `other`, which must be no larger, to the start of each array."""
        for target, array in zip(map(np.asarray, self), map(np.asarray, other), strict=True):
            target.reshape(-1)[: array.size] = array.ravel()


class ProductScratch(NamedTuple):
    """The quantized input rows of one product at a time."""

    levels: NDArray[Any]
    scales: Floats
    zero_points: NDArray[np.int32]
    tile: NDArray[np.int32]


def pack_matrix(weights: Floats, bias: Floats | None = None) -> PackedMatrix:
    """Quantize and pack `weights`, shaped (inputs, outputs).

    The inputs must be a multiple of 16.
    """
    input_count, output_count = weights.shape
    if input_count % RUN_SIZE or not input_count:
        raise ValueError(
            f"a packed matrix needs a multiple of {RUN_SIZE} inputs, not {input_count}"
        )
    padding = -output_count % TILE_COLUMNS
    by_output = np.pad(weights.T, ((0, padding), (0, 0)))
    # In each 16-bit sum of a run, the weights of either sign total at most 128. So it cannot
    # overflow, and all CPUs compute the same sums.
    runs = by_output.reshape(-1, RUN_SIZE)
    twice_larger = np.abs(runs) @ _SHORT_SUMS + np.abs(runs @ _SHORT_SUMS)
    peaks = twice_larger.reshape(len(by_output), -1).max(axis=1) / 2
    scales = np.maximum(peaks / _MAX_SAME_SIGN_SUM, 1e-20).astype(np.float32)
    levels = np.rint(by_output / scales[:, None]).astype(np.int8, order="C")
    groups = levels.view(np.int32).reshape(-1, TILE_COLUMNS, input_count // GROUP_SIZE)
    return PackedMatrix(
        np.ascontiguousarray(groups.transpose(0, 2, 1)).view(np.int8),
        scales,
        levels.sum(axis=1, dtype=np.int32),
        np.pad(np.zeros(output_count) if bias is None else bias, (0, padding)).astype(np.float32),
    )


def unpack_matrix(matrix: PackedMatrix) -> Floats:
    """Return the dequantized weights, shaped (inputs, padded outputs)."""
    levels = matrix.panels.view(np.int32).transpose(0, 2, 1).copy().view(np.int8)
    return np.asarray(levels.reshape(len(matrix.scales), -1).T * matrix.scales)


def allocate_aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Return zeros that start on a cache line, so that no vector spans two lines."""
    byte_count = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(byte_count + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % _CACHE_LINE)


def create_product_scratch(row_count: int, input_count: int) -> ProductScratch:
    """Allocate one thread's buffers for products of up to this size."""
    # With a stride that is a power of two, a tile's rows would evict each other from the cache.
    stride = input_count + -input_count % _CACHE_LINE + _CACHE_LINE
    return ProductScratch(
        allocate_aligned((row_count, stride), INPUT_DTYPE),
        np.empty(row_count, np.float32),
        np.empty(row_count, np.int32),
        allocate_aligned((TILE_ROWS, TILE_COLUMNS), np.int32),
    )


@compile_kernel
def quantize_row(values: Floats, input_count: int, scratch: ProductScratch, row: int) -> None:
    """Quantize the first `input_count` of `values` into `row` of `scratch`."""
    low = high = broadcast_scalar(0.0)
    for offset in range(0, input_count, LANES):
        vector = load_vector(values, offset)
        low, high = select_min(low, vector), select_max(high, vector)
    scale = max((reduce_max(high) - reduce_min(low)) / np.float32(255), np.float32(1e-15))
    zero_point = np.int32(np.float32(0.5) - reduce_min(low) / scale)
    scratch.scales[row], scratch.zero_points[row] = scale, zero_point - _SIGN_SHIFT
    factor, shift, levels = (
        broadcast_scalar(np.float32(1) / scale),
        broadcast_scalar(zero_point),
        scratch.levels[row],
    )
    for offset in range(0, input_count, LANES):
        level = compute_fma(load_vector(values, offset), factor, shift)
        store_vector(
            levels,
            offset,
            select_max(select_min(level, broadcast_scalar(255.0)), broadcast_scalar(0.0)),
        )


@compile_kernel
def multiply_quantized(
    scratch: ProductScratch, row_count: int, matrix: PackedMatrix, out: Floats, add: bool
) -> None:
    """Write the product of the quantized rows to `out`, or accumulate it there if `add` is set."""
    panel_count, group_count, group_bytes = matrix.panels.shape
    panel_bytes, stride = group_count * group_bytes, scratch.levels.strides[0]
    # Each tile of a panel prefetches part of the next, which overlaps loads and arithmetic.
    tile_count = max((row_count + TILE_ROWS - 1) // TILE_ROWS, 1)
    fetch_step = (group_bytes + tile_count - 1) // tile_count
    levels, tile = get_address(scratch.levels), get_address(scratch.tile)
    for panel in range(panel_count):
        weights = get_address(matrix.panels) + panel * panel_bytes
        prefetch_address = weights + panel_bytes
        for first in range(0, row_count, TILE_ROWS):
            count, inputs = min(TILE_ROWS, row_count - first), levels + first * stride
            multiply_byte_tile(
                count,
                (
                    inputs,
                    stride // GROUP_SIZE,
                    group_count,
                    weights,
                    prefetch_address,
                    fetch_step,
                    tile,
                ),
            )
            prefetch_address += fetch_step * group_count
            for row in range(first, first + count):
                for lane in range(0, TILE_COLUMNS, LANES):
                    column, offset = (
                        panel * TILE_COLUMNS + lane,
                        (row - first) * TILE_COLUMNS + lane,
                    )
                    sums = load_difference(
                        scratch.tile, offset, matrix.sums, column, scratch.zero_points[row]
                    )
                    scale = load_vector(matrix.scales, column) * broadcast_scalar(
                        scratch.scales[row]
                    )
                    result = compute_fma(sums, scale, load_vector(matrix.bias, column))
                    out_index = row * out.shape[1] + column
                    store_vector(
                        out, out_index, result + load_vector(out, out_index) if add else result
                    )


@compile_kernel
def multiply_rows(rows: Floats, matrix: PackedMatrix, out: Floats, scratch: ProductScratch) -> None:
    """Compute `out[: len(rows)] = rows @ weights + bias`, for C-contiguous float32 arrays.

    `out` has at least `len(matrix.bias)` columns. Columns of `rows` past the inputs are ignored.
    """
    row_count, input_count = len(rows), matrix.panels.shape[1] * GROUP_SIZE
    if rows.shape[1] < input_count or len(out) < row_count or out.shape[1] < len(matrix.bias):
        raise ValueError("the rows or the result do not fit the matrix")
    if len(scratch.levels) < row_count or scratch.levels.shape[1] < input_count:
        raise ValueError("the scratch is too small for this product")
    for row in range(row_count):
        quantize_row(rows[row], input_count, scratch, row)
    multiply_quantized(scratch, row_count, matrix, out, erase_literal(False))


@compile_inline
def get_matrix(stack: PackedMatrix, index: int) -> PackedMatrix:
    """Return one of several matrices whose arrays are stacked along the first axis."""
    return PackedMatrix(
        stack.panels[index], stack.scales[index], stack.sums[index], stack.bias[index]
    )
