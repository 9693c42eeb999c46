"""Spreads a row's few outliers over many channels, which reduces the 8-bit quantization error.

It is a Walsh-Hadamard transform of up to 64 values at a stride of 16. The weights get the same
transform, which leaves the product unchanged.
"""

import numpy as np

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.neural.simd import LANES, load_vector, store_vector
from kiku.dsp.jit import compile_kernel

_MAX_SPAN = 64 * LANES


@compile_kernel
def apply_hadamard(values: Floats, value_count: int) -> None:
    """Transform the first `value_count` of `values` in place."""
    stride = LANES
    while stride < _MAX_SPAN and value_count % (4 * stride) == 0:
        for block in range(0, value_count, 4 * stride):
            for index in range(block, block + stride, LANES):
                a, b = load_vector(values, index), load_vector(values, index + stride)
                c, d = (
                    load_vector(values, index + 2 * stride),
                    load_vector(values, index + 3 * stride),
                )
                a, b, c, d = a + b, a - b, c + d, c - d
                store_vector(values, index, a + c)
                store_vector(values, index + stride, b + d)
                store_vector(values, index + 2 * stride, a - c)
                store_vector(values, index + 3 * stride, b - d)
        stride *= 4


def transform_weights(weights: Floats) -> Floats:
    """Return the weights, shaped (inputs, outputs), that give the same product after
    `apply_hadamard`."""
    impulse = np.eye(len(weights), 1, dtype=np.float32)
    return np.asarray(restore_weights(weights) / restore_weights(impulse).sum())


def restore_weights(weights: Floats) -> Floats:
    """Invert `transform_weights`. The transform is its own inverse up to a factor."""
    by_output = np.array(weights.T, order="C")
    for row in by_output:
        apply_hadamard(row, len(row))
    return by_output.T
