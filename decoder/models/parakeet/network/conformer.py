"""The conformer kernels, on a batch whose rows are the new frames of one or more streams.

Rows depend on each other only in attention and in the convolution, so the work is split into stages
just before those. Within a stage, any thread may process any rows.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.byte_products import GROUP_SIZE
from kiku.decoder.models.neural.gemm_microkernels import HALF_COLUMNS, TILE_ROWS
from kiku.decoder.models.neural.hadamard import apply_hadamard
from kiku.decoder.models.neural.int8 import (
    Floats,
    PackedMatrix,
    ProductScratch,
    allocate_aligned,
    create_product_scratch,
    get_matrix,
    multiply_quantized,
    multiply_rows,
    quantize_row,
)
from kiku.decoder.models.neural.simd import (
    LANES,
    apply_gate,
    broadcast_scalar,
    compute_fma,
    erase_literal,
    load_vector,
    reduce_sum,
    store_vector,
    view_address,
)
from kiku.decoder.models.parakeet.network.attention import (
    AttentionScratch,
    LayerCache,
    compute_attention,
    create_attention_scratch,
    store_key_value,
)
from kiku.decoder.models.parakeet.network.ffn_pruning import get_feed_forward
from kiku.decoder.models.parakeet.network.subsampling import (
    SubsamplingScratch,
    create_subsampling_scratch,
    subsample_frames,
)
from kiku.decoder.models.parakeet.network.weights import (
    ATTENTION,
    CONVOLUTION,
    FEED_FORWARD_1,
    FEED_FORWARD_2,
    OUT,
    EncoderWeights,
    Halves,
)
from kiku.dsp.jit import compile_inline, compile_kernel
from kiku.dsp.mel import MEL_BAND_COUNT

_BLOCK_ROWS = 48  # few enough that their activations stay in the CPU cache
_NORM_EPSILON = 1e-5

STREAM = np.dtype(
    [
        (field, np.intp)
        for field in (
            "first_row",
            "row_count",
            "mel",  # an address, as are keys, values and convolution
            "mel_count",
            "skipped_count",  # frames at the start of the mel that are only context
            "past_count",  # cached frames before the new ones
            "layer_count",  # layers with their own cache; 1 if all share one
            "capacity",
            "keys",
            "values",
            "convolution_capacity",
            "convolution",
        )
    ]
)
"""One stream's part of a batch. Raw addresses let one kernel call process any number of streams."""


class Batch(NamedTuple):
    streams: NDArray[np.void]
    hidden: Floats
    queries: Floats
    out: Floats
    tapped_layers: NDArray[np.intp]
    """Counted from 1."""
    taps: Floats
    """(tapped layers, rows, width): their outputs."""


class Scratch(NamedTuple):
    """The buffers of one thread."""

    row: Floats
    wide: Floats
    product: ProductScratch
    attention: AttentionScratch
    subsampling: SubsamplingScratch


def count_stages(weights: EncoderWeights) -> int:
    return 2 * len(weights.layers.norms) + 1


def create_scratch(weights: EncoderWeights, row_count: int, key_count: int) -> Scratch:
    row_count, layers = min(row_count, _BLOCK_ROWS), weights.layers
    max_width = max(
        layers.expand_1.bias.shape[1],
        layers.query_key_value.bias.shape[1],
        weights.subsampling.linear.panels.shape[1] * GROUP_SIZE,
    )
    return Scratch(
        allocate_aligned(layers.norms.shape[3:]),
        allocate_aligned((row_count, max_width + LANES)),
        create_product_scratch(row_count, max_width),
        create_attention_scratch(key_count, weights.positions.shape[3]),
        create_subsampling_scratch(weights.subsampling),
    )


@compile_inline
def _intersect_rows(stream: Any, first: int, last: int) -> tuple[int, int]:
    return max(first, stream.first_row), min(last, stream.first_row + stream.row_count)


@compile_inline
def _get_layer_cache(stream: Any, layer: int, positions: Halves) -> LayerCache:
    _, _, head_count, size, _ = positions.shape
    width = head_count * size
    # Bytes per frame in the earlier layers.
    byte_offset = 2 * (layer % stream.layer_count) * width
    key_count, input_count = stream.capacity, stream.convolution_capacity
    key_shape = (head_count, key_count // HALF_COLUMNS, size, HALF_COLUMNS)
    return LayerCache(
        view_address(stream.keys + byte_offset * key_count, key_shape, np.uint16),
        view_address(
            stream.values + byte_offset * key_count, (head_count, key_count, size), np.uint16
        ),
        view_address(
            stream.convolution + byte_offset * input_count, (input_count, width), np.uint16
        ),
    )


@compile_kernel
def _apply_layer_norm(row: Floats, norm: Floats, out: Floats) -> None:
    width, sums, squares = len(row), broadcast_scalar(0.0), broadcast_scalar(0.0)
    for index in range(0, width, LANES):
        sums = sums + load_vector(row, index)
    mean = broadcast_scalar(reduce_sum(sums) / width)
    for index in range(0, width, LANES):
        centered = load_vector(row, index) - mean
        squares = compute_fma(centered, centered, squares)
    factor = broadcast_scalar(1 / np.sqrt(reduce_sum(squares) / width + _NORM_EPSILON))
    for index in range(0, width, LANES):
        store_vector(
            out,
            index,
            compute_fma(
                (load_vector(row, index) - mean) * factor,
                load_vector(norm[0], index),
                load_vector(norm[1], index),
            ),
        )


@compile_kernel
def _normalize_and_project(
    hidden: Floats, norm: Floats, matrix: PackedMatrix, scratch: Scratch
) -> None:
    """Apply a module's layer norm and its first product, into `scratch.wide`."""
    for row in range(len(hidden)):
        _apply_layer_norm(hidden[row], norm, scratch.row)
        quantize_row(scratch.row, len(scratch.row), scratch.product, row)
        if len(norm) > 2:  # Calibration adds a third row, which accumulates the output.
            for index in range(0, len(scratch.row), LANES):
                store_vector(
                    norm[2], index, load_vector(norm[2], index) + load_vector(scratch.row, index)
                )
    multiply_quantized(scratch.product, len(hidden), matrix, scratch.wide, erase_literal(False))


@compile_inline
def _add_product(hidden: Floats, matrix: PackedMatrix, scratch: Scratch) -> None:
    """Add a module's last product to `hidden`. Its rows must already be quantized."""
    multiply_quantized(scratch.product, len(hidden), matrix, hidden, erase_literal(True))


@compile_kernel
def _apply_feed_forward(
    hidden: Floats, norm: Floats, expand: PackedMatrix, contract: PackedMatrix, scratch: Scratch
) -> None:
    _normalize_and_project(hidden, norm, expand, scratch)
    for row in range(len(hidden)):
        wide = scratch.wide[row]
        for index in range(0, len(expand.bias), LANES):
            value = load_vector(wide, index)
            store_vector(wide, index, apply_gate(value, value))
        apply_hadamard(wide, len(expand.bias))
        quantize_row(wide, len(expand.bias), scratch.product, row)
    _add_product(hidden, contract, scratch)


@compile_inline
def _embed_frames(
    weights: EncoderWeights, batch: Batch, first: int, last: int, scratch: Scratch
) -> None:
    for stream in batch.streams:
        start, end = _intersect_rows(stream, first, last)
        if start < end:
            mel = view_address(stream.mel, (stream.mel_count, MEL_BAND_COUNT), np.float32)
            frame, out = (
                start - stream.first_row + stream.skipped_count,
                scratch.wide[start - first : end - first],
            )
            subsample_frames(mel, frame, weights.subsampling, scratch.subsampling, out)
    linear = weights.subsampling.linear
    multiply_rows(scratch.wide[: last - first], linear, batch.hidden[first:last], scratch.product)


@compile_inline
def _run_until_attention(
    weights: EncoderWeights, layer: int, batch: Batch, first: int, last: int, scratch: Scratch
) -> None:
    layers, hidden, width = weights.layers, batch.hidden[first:last], batch.hidden.shape[1]
    expand, contract = get_feed_forward(layers.expand_1, layers.contract_1, layer)
    _apply_feed_forward(hidden, layers.norms[layer, FEED_FORWARD_1], expand, contract, scratch)
    _normalize_and_project(
        hidden, layers.norms[layer, ATTENTION], get_matrix(layers.query_key_value, layer), scratch
    )
    for stream in batch.streams:
        cache = _get_layer_cache(stream, layer, weights.positions)
        start, end = _intersect_rows(stream, first, last)
        for row in range(start, end):
            wide, frame = scratch.wide[row - first], stream.past_count + row - stream.first_row
            for index in range(0, width, LANES):
                store_vector(batch.queries[row], index, load_vector(wide, index))
            store_key_value(wide[width:], wide[2 * width :], cache, frame, scratch.attention)


@compile_inline
def _run_until_convolution(
    weights: EncoderWeights, layer: int, batch: Batch, first: int, last: int, scratch: Scratch
) -> None:
    layers, hidden, width = weights.layers, batch.hidden[first:last], batch.hidden.shape[1]
    for stream in batch.streams:
        start, end = _intersect_rows(stream, first, last)
        if start < end:
            compute_attention(
                batch.queries[start:end],
                stream.past_count + start - stream.first_row,
                _get_layer_cache(stream, layer, weights.positions),
                stream.past_count + stream.row_count,
                weights.positions,
                layer,
                layers.position_bias[layer],
                scratch.attention,
            )
    for row in range(first, last):
        quantize_row(batch.queries[row], width, scratch.product, row - first)
    _add_product(hidden, get_matrix(layers.attention_out, layer), scratch)

    _normalize_and_project(
        hidden, layers.norms[layer, CONVOLUTION], get_matrix(layers.convolution_in, layer), scratch
    )
    left_context = layers.depthwise.shape[1] // 2 - 1
    for stream in batch.streams:
        inputs = _get_layer_cache(stream, layer, weights.positions).convolution
        start, end = _intersect_rows(stream, first, last)
        for row in range(start, end):
            wide, out = scratch.wide[row - first], inputs[left_context + row - stream.first_row]
            for index in range(0, width, LANES):
                store_vector(
                    out,
                    index,
                    apply_gate(load_vector(wide, index), load_vector(wide, width + index)),
                )


@compile_inline
def _run_until_output(
    weights: EncoderWeights, layer: int, batch: Batch, first: int, last: int, scratch: Scratch
) -> None:
    layers, hidden, width = weights.layers, batch.hidden[first:last], batch.hidden.shape[1]
    taps = layers.depthwise[layer]
    tap_count = len(taps) - 1
    for stream in batch.streams:
        inputs = _get_layer_cache(stream, layer, weights.positions).convolution
        start, end = _intersect_rows(stream, first, last)
        for row in range(start, end):
            frame = row - stream.first_row
            valid_tap_count = min(tap_count, tap_count // 2 + stream.row_count - frame)
            for offset in range(0, width, LANES):
                value = load_vector(taps, tap_count * width + offset)
                for tap in range(valid_tap_count):
                    input_vector = load_vector(inputs, (frame + tap) * width + offset)
                    value = compute_fma(
                        input_vector, load_vector(taps, tap * width + offset), value
                    )
                store_vector(scratch.row, offset, apply_gate(value, value))
            quantize_row(scratch.row, width, scratch.product, row - first)
    _add_product(hidden, get_matrix(layers.convolution_out, layer), scratch)

    expand, contract = get_feed_forward(layers.expand_2, layers.contract_2, layer)
    _apply_feed_forward(hidden, layers.norms[layer, FEED_FORWARD_2], expand, contract, scratch)
    for row in range(len(hidden)):
        _apply_layer_norm(hidden[row], layers.norms[layer, OUT], hidden[row])
    for index in range(len(batch.tapped_layers)):
        if batch.tapped_layers[index] == layer + 1:
            for offset in range(0, hidden.size, LANES):
                store_vector(batch.taps[index, first], offset, load_vector(hidden, offset))


@compile_kernel
def run_stages(
    weights: EncoderWeights,
    batch: Batch,
    stages: tuple[int, int],
    rows: tuple[int, int],
    scratch: Scratch,
) -> None:
    """Run a range of `stages` on a range of `rows`.

    All rows must have passed the earlier stages.
    """
    row_count = rows[1] - rows[0]
    block_count = (row_count + _BLOCK_ROWS - 1) // _BLOCK_ROWS
    block_rows = (row_count + block_count * TILE_ROWS - 1) // (block_count * TILE_ROWS) * TILE_ROWS
    for stage in range(stages[0], stages[1]):
        layer = stage // 2
        for first in range(rows[0], rows[1], block_rows):
            last = min(first + block_rows, rows[1])
            if stage % 2:
                _run_until_convolution(weights, layer, batch, first, last, scratch)
                continue
            if layer == 0:
                _embed_frames(weights, batch, first, last, scratch)
            else:
                _run_until_output(weights, layer - 1, batch, first, last, scratch)
            if layer < len(weights.layers.norms):
                _run_until_attention(weights, layer, batch, first, last, scratch)
            else:
                hidden, out = batch.hidden[first:last], batch.out[first:last]
                multiply_rows(hidden, weights.projection, out, scratch.product)
