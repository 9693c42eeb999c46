"""Relative-position attention, over keys and values that are cached as 16-bit floats.

score = query · key + (query + position bias) · position[key's frame - query's frame]
"""

from typing import NamedTuple

import numpy as np

from kiku.decoder.models.neural.gemm_microkernels import (
    HALF_COLUMNS,
    TILE_COLUMNS,
    TILE_ROWS,
    multiply_half_tile,
)
from kiku.decoder.models.neural.int8 import Floats, allocate_aligned
from kiku.decoder.models.neural.simd import (
    LANES,
    broadcast_scalar,
    compute_exp,
    erase_literal,
    get_address,
    load_vector,
    reduce_max,
    reduce_sum,
    select_max,
    store_vector,
)
from kiku.decoder.models.parakeet.network.weights import POSITION_ORIGIN, Halves
from kiku.dsp.jit import compile_inline, compile_kernel

_MASKED_SCORE = -1e30


class LayerCache(NamedTuple):
    """The cache of one stream in one layer. Its capacity in frames is a multiple of 32."""

    keys: Halves
    """(heads, frames / 16, head size, 16)"""
    values: Halves
    """(heads, frames, head size)"""
    convolution: Halves
    """(frames, width): the convolution's left context, followed by the inputs of the new frames."""


class AttentionScratch(NamedTuple):
    """Buffers for one head and a tile of 8 queries."""

    queries: Floats
    key_scores: Floats
    position_scores: Floats
    weighted_values: Floats
    totals: Floats
    key: Halves


def create_attention_scratch(key_count: int, head_size: int) -> AttentionScratch:
    def allocate_rows(width: int) -> Floats:
        return allocate_aligned((TILE_ROWS, width))

    score_count = key_count + -key_count % TILE_COLUMNS + 2 * TILE_COLUMNS + LANES
    return AttentionScratch(
        allocate_rows(head_size),
        allocate_rows(score_count),
        allocate_rows(score_count),
        allocate_rows(head_size),
        np.zeros(TILE_ROWS, np.float32),
        np.zeros(head_size, np.uint16),
    )


@compile_kernel
def store_key_value(
    key: Floats, value: Floats, cache: LayerCache, frame: int, scratch: AttentionScratch
) -> None:
    head_count, _, head_size = cache.values.shape
    for head in range(head_count):
        for index in range(0, head_size, LANES):
            store_vector(scratch.key, index, load_vector(key, head * head_size + index))
            store_vector(
                cache.values[head, frame], index, load_vector(value, head * head_size + index)
            )
        block, lane = cache.keys[head, frame // HALF_COLUMNS], np.uintp(frame % HALF_COLUMNS)
        for index in range(np.uintp(head_size)):
            block[index, lane] = scratch.key[index]


@compile_kernel
def _multiply_rows(
    rows: Floats,
    input_count: int,
    columns: int,
    column_count: int,
    layout: tuple[int, int, int],
    out: Floats,
) -> None:
    """Multiply 8 rows by the float16 matrix at the address `columns`.

    `layout` holds three strides of `multiply_half_tile`.
    """
    inputs, (step, gap, prefetch_stride) = (get_address(rows), rows.shape[1], input_count), layout
    for column in range(0, column_count, TILE_COLUMNS):
        halves = columns + 2 * gap * (column // HALF_COLUMNS)
        multiply_half_tile(
            (
                *inputs,
                halves,
                step,
                gap,
                prefetch_stride,
                get_address(out) + 4 * column,
                out.shape[1],
            )
        )


@compile_inline
def _exponentiate_scores(scores: Floats, position_scores: Floats, key_count: int) -> float:
    """Replace `scores` by the unnormalized softmax of `scores + position_scores`, and return its
    sum."""
    store_vector(scores, key_count, broadcast_scalar(_MASKED_SCORE))
    max_score, sums = broadcast_scalar(_MASKED_SCORE), broadcast_scalar(0.0)
    for index in range(0, key_count, LANES):
        score = load_vector(scores, index) + load_vector(position_scores, index)
        store_vector(scores, index, score)
        max_score = select_max(max_score, score)
    max_score = broadcast_scalar(reduce_max(max_score))
    for index in range(0, key_count, LANES):
        weight = compute_exp(load_vector(scores, index) - max_score)
        store_vector(scores, index, weight)
        sums = sums + weight
    result: float = reduce_sum(sums)
    return result


@compile_kernel
def compute_attention(
    queries: Floats,
    first_frame: int,
    cache: LayerCache,
    key_count: int,
    positions: Halves,
    layer: int,
    position_bias: Floats,
    scratch: AttentionScratch,
) -> None:
    """Replace `queries`, which start at `first_frame`, by the attention outputs."""
    head_count, _, size = cache.values.shape
    # The next head's data is prefetched while one head is computed.
    run, next_head = erase_literal(HALF_COLUMNS), cache.values[0].size
    key_layout, value_layout = (run, size * run, next_head), (size, run, next_head)
    position_layout = (run, positions[0].size, size * run)
    for head in range(head_count):
        keys = get_address(cache.keys[head])
        values = get_address(cache.values[head])
        for first in range(0, len(queries), TILE_ROWS):
            count, column = min(TILE_ROWS, len(queries) - first), head * size
            for row in range(count):
                for index in range(0, size, LANES):
                    store_vector(
                        scratch.queries[row],
                        index,
                        load_vector(queries[first + row], column + index),
                    )
            _multiply_rows(scratch.queries, size, keys, key_count, key_layout, scratch.key_scores)

            for row in range(count):
                for index in range(0, size, LANES):
                    biased = load_vector(scratch.queries[row], index) + load_vector(
                        position_bias, column + index
                    )
                    store_vector(scratch.queries[row], index, biased)
            # The position of key 0 for the tile's first query.
            origin = POSITION_ORIGIN - first_frame - first
            block = (origin - count + 1) // HALF_COLUMNS
            origin -= block * HALF_COLUMNS
            table = get_address(positions[block, layer, head])
            distance_count = origin + key_count
            _multiply_rows(
                scratch.queries,
                size,
                table,
                distance_count,
                position_layout,
                scratch.position_scores,
            )

            for row in range(count):
                shifted = scratch.position_scores[row][origin - row :]
                scratch.totals[row] = _exponentiate_scores(
                    scratch.key_scores[row], shifted, key_count
                )
            _multiply_rows(
                scratch.key_scores, key_count, values, size, value_layout, scratch.weighted_values
            )
            for row in range(count):
                inverse_total = broadcast_scalar(np.float32(1) / scratch.totals[row])
                for index in range(0, size, LANES):
                    store_vector(
                        queries[first + row],
                        column + index,
                        load_vector(scratch.weighted_values[row], index) * inverse_total,
                    )
