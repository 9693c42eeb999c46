"""Structured pruning of dead feed-forward units, which are a tenth of the default model's.

They are identified by their mean input on the calibration speech, and by their weight norm. The
layers' panels are then stored without gaps, and a layer's scales end in a zero for each pruned
unit.
"""

from collections.abc import Callable

import numpy as np

from kiku.decoder.models.neural.byte_products import GROUP_SIZE
from kiku.decoder.models.neural.gemm_microkernels import TILE_COLUMNS
from kiku.decoder.models.neural.hadamard import transform_weights
from kiku.decoder.models.neural.int8 import Floats, PackedMatrix, pack_matrix
from kiku.decoder.models.neural.simd import get_address, view_address
from kiku.decoder.models.parakeet.network.weights import (
    FEED_FORWARD_1,
    FEED_FORWARD_2,
    LayerWeights,
)
from kiku.dsp.jit import compile_inline

# `apply_hadamard` spreads a value over 16 lanes only if this divides the unit count.
_UNIT_BLOCK_SIZE = 256
_DEVIATION_COUNT, _DEAD_INPUT_LIMIT = 5.0, -4.0
"""A dead unit's input stays below the limit, even this many standard deviations above its mean."""

FeedForwardMatrices = tuple[Floats, Floats]
"""The two matrices, shaped (inputs, outputs), without the Hadamard transform."""


def prune_dead_units(
    layers: LayerWeights, read_module: Callable[[int, int], FeedForwardMatrices]
) -> None:
    """Repack both feed-forward modules of each layer in place.

    `read_module` takes a layer and 1 or 2.
    """
    modules = (
        (FEED_FORWARD_1, layers.expand_1, layers.contract_1),
        (FEED_FORWARD_2, layers.expand_2, layers.contract_2),
    )
    for module_number, (norm, expand, contract) in enumerate(modules, 1):
        start = 0
        for layer, gains in enumerate(layers.norms[:, norm, 0]):
            expansion, contraction = read_module(layer, module_number)
            kept = find_live_units(expansion, expand.bias[layer], gains)
            expanding = pack_matrix(expansion[:, kept], expand.bias[layer, kept])
            contracting = pack_matrix(transform_weights(contraction[kept]), contract.bias[layer])
            # They end within this layer's old range, so later layers stay intact until read.
            for stack, matrix in ((expand, expanding), (contract, contracting)):
                stack.get_item(layer)._replace(panels=stack.panels.ravel()[start:]).copy_from(
                    matrix
                )
            expand.scales[layer, len(kept) :] = 0
            start += expanding.panels.size


def find_live_units(expansion: Floats, bias: Floats, gains: Floats) -> np.ndarray:
    """Return the indices to keep.

    `bias` is each unit's mean input, as the layer norm is centered.
    """
    deviations = np.linalg.norm(expansion * gains[:, None], axis=0)
    peaks = bias + _DEVIATION_COUNT * deviations
    # A unit with large weights may respond to a rare sound. Training has shrunk the dead ones.
    peaks[deviations >= np.median(deviations)] = np.inf
    dead_count = int(np.sum(peaks < _DEAD_INPUT_LIMIT))
    return np.sort(np.argsort(peaks, kind="stable")[dead_count - dead_count % _UNIT_BLOCK_SIZE :])


@compile_inline
def _count_units(scales: Floats) -> int:
    count = len(scales)
    while scales[count - 1] == 0:
        count -= _UNIT_BLOCK_SIZE
    return count


@compile_inline
def get_feed_forward(
    expand: PackedMatrix, contract: PackedMatrix, layer: int
) -> tuple[PackedMatrix, PackedMatrix]:
    """Return one layer's matrices from the two pruned stacks."""
    width, unit_count, start = contract.bias.shape[1], _count_units(expand.scales[layer]), 0
    for earlier in range(layer):
        start += _count_units(expand.scales[earlier]) * width
    return (
        _get_pruned_matrix(expand, layer, start, width, unit_count),
        _get_pruned_matrix(contract, layer, start, unit_count, width),
    )


@compile_inline
def _get_pruned_matrix(
    stack: PackedMatrix, layer: int, start: int, input_count: int, output_count: int
) -> PackedMatrix:
    shape = (output_count // TILE_COLUMNS, input_count // GROUP_SIZE, GROUP_SIZE * TILE_COLUMNS)
    return PackedMatrix(
        view_address(get_address(stack.panels) + start, shape, np.int8),
        stack.scales[layer, :output_count],
        stack.sums[layer, :output_count],
        stack.bias[layer, :output_count],
    )
