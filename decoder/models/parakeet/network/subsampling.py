"""Subsamples log-mel frames of 10 ms to encoder frames of 80 ms.

Frame t depends on mel frames 8t - 7 to 8t + 7. Each convolution keeps only its newest three rows.
"""

from typing import NamedTuple

from kiku.decoder.models.neural.hadamard import apply_hadamard
from kiku.decoder.models.neural.int8 import (
    Floats,
    ProductScratch,
    allocate_aligned,
    create_product_scratch,
    get_matrix,
    multiply_rows,
)
from kiku.decoder.models.neural.simd import (
    LANES,
    broadcast_scalar,
    compute_fma,
    erase_literal,
    load_vector,
    select_max,
    store_vector,
)
from kiku.decoder.models.parakeet.network.weights import SubsamplingWeights
from kiku.dsp.jit import compile_inline, compile_kernel
from kiku.dsp.mel import MEL_BAND_COUNT

MELS_PER_FRAME = 8
_BIAS_ROW = 9


class SubsamplingScratch(NamedTuple):
    """Ring buffers of three rows, each shaped (bands, channels). Band 0 is padding."""

    mel: Floats
    first: Floats
    second: Floats
    filtered: Floats
    product: ProductScratch


def create_subsampling_scratch(weights: SubsamplingWeights) -> SubsamplingScratch:
    channel_count = weights.filters.shape[2]
    return SubsamplingScratch(
        allocate_aligned((3, MEL_BAND_COUNT + 1)),
        allocate_aligned((3, MEL_BAND_COUNT // 2 + 1, channel_count)),
        allocate_aligned((3, MEL_BAND_COUNT // 4 + 1, channel_count)),
        allocate_aligned((MEL_BAND_COUNT // 4, channel_count)),
        create_product_scratch(MEL_BAND_COUNT // 4, channel_count),
    )


@compile_inline
def _convolve_first_row(
    mel: Floats, row: int, filters: Floats, scratch: SubsamplingScratch
) -> None:
    out, padded, channel_count = scratch.first[row % 3], scratch.mel, filters.shape[1]
    if not 0 <= 2 * row < len(mel):
        for index in range(0, out.size, LANES):
            store_vector(out, index, broadcast_scalar(0.0))
        return
    for time in range(3):
        source = 2 * row - 1 + time
        for band in range(0, MEL_BAND_COUNT, LANES):
            values = (
                load_vector(mel[source], band) if 0 <= source < len(mel) else broadcast_scalar(0.0)
            )
            store_vector(padded[time], band + 1, values)
    for band in range(MEL_BAND_COUNT // 2):
        for channel in range(0, channel_count, LANES):
            value = load_vector(filters[_BIAS_ROW], channel)
            for time in range(3):
                for tap in range(3):
                    input_vector = broadcast_scalar(padded[time, 2 * band + tap])
                    value = compute_fma(
                        input_vector, load_vector(filters[3 * time + tap], channel), value
                    )
            store_vector(out[band + 1], channel, select_max(value, broadcast_scalar(0.0)))


@compile_kernel
def _convolve_separable_row(
    rows: Floats,
    row: int,
    weights: SubsamplingWeights,
    level: int,
    scratch: SubsamplingScratch,
    out: Floats,
) -> None:
    filters, band_count = weights.filters[level + 1], len(out)
    for band in range(band_count):
        for channel in range(0, filters.shape[1], LANES):
            value = load_vector(filters[_BIAS_ROW], channel)
            for time in range(3):
                source = rows[(2 * row + 2 + time) % 3]
                for tap in range(3):
                    input_vector = load_vector(source[2 * band + tap], channel)
                    value = compute_fma(
                        input_vector, load_vector(filters[3 * time + tap], channel), value
                    )
            store_vector(scratch.filtered[band], channel, value)
        apply_hadamard(scratch.filtered[band], filters.shape[1])
    multiply_rows(
        scratch.filtered[:band_count], get_matrix(weights.pointwise, level), out, scratch.product
    )
    for index in range(0, out.size, LANES):
        store_vector(out, index, select_max(load_vector(out, index), broadcast_scalar(0.0)))


@compile_kernel
def subsample_frames(
    mel: Floats, first: int, weights: SubsamplingWeights, scratch: SubsamplingScratch, out: Floats
) -> None:
    """Fill `out` with the inputs of the final linear layer, for the frames from `first` on."""
    next_first_row = 4 * first - 3
    for row in range(2 * first - 1, 2 * (first + len(out))):
        while next_first_row <= 2 * row + 1:
            _convolve_first_row(mel, next_first_row, weights.filters[0], scratch)
            next_first_row += 1
        second = scratch.second[row % 3][1:]
        if 0 <= 4 * row < len(mel):
            _convolve_separable_row(scratch.first, row, weights, erase_literal(0), scratch, second)
        else:
            for index in range(0, second.size, LANES):
                store_vector(second, index, broadcast_scalar(0.0))
        if row % 2 and row > 2 * first:
            third = scratch.filtered[MEL_BAND_COUNT // 8 :]
            _convolve_separable_row(
                scratch.second, row // 2, weights, erase_literal(1), scratch, third
            )
            for index in range(0, third.size, LANES):
                store_vector(out[row // 2 - first], index, load_vector(third, index))
