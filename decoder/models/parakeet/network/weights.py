"""The layout of the converted model's arrays. The field names are those of its files."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import Floats, PackedMatrix

Halves = NDArray[np.uint16]
"""The bits of 16-bit floats, which numba has no type for."""

MAX_FRAMES = 768
"""The maximum number of frames that attend to each other: 61 s."""
POSITION_ORIGIN = MAX_FRAMES + 16
"""The index of distance 0 in the position table. A tile may read past the largest distance."""
FEED_FORWARD_1, ATTENTION, CONVOLUTION, FEED_FORWARD_2, OUT = range(5)
"""The indices of a layer's norms."""


class SubsamplingWeights(NamedTuple):
    """Three 3×3 convolutions of stride 2, the last two depthwise and then pointwise."""

    filters: Floats
    """(3, 10, channels): nine taps, by time and then by band, and the bias."""
    pointwise: PackedMatrix
    """A stack of two, for Hadamard-transformed inputs."""
    linear: PackedMatrix
    """Its inputs are ordered by band, then by channel."""


class LayerWeights(NamedTuple):
    """The conformer layers. Every array has the layer as its first axis.

    The four feed-forward matrices are the exception: use `ffn_pruning.get_feed_forward` for them.
    """

    norms: Floats
    """(layers, 5, 2, width): the gain and bias of each layer norm, in the order of use."""
    expand_1: PackedMatrix
    contract_1: PackedMatrix
    """For Hadamard-transformed inputs, and including the feed-forward module's factor of 0.5."""
    query_key_value: PackedMatrix
    """The queries include the attention scale and the key bias."""
    position_bias: Floats
    """The position bias minus the key bias."""
    attention_out: PackedMatrix
    convolution_in: PackedMatrix
    depthwise: Floats
    """(layers, taps + 1, width), with the batch norm folded in. The last row is the bias."""
    convolution_out: PackedMatrix
    expand_2: PackedMatrix
    contract_2: PackedMatrix


class EncoderWeights(NamedTuple):
    subsampling: SubsamplingWeights
    layers: LayerWeights
    positions: Halves
    """(blocks, layers, heads, head size, 16), by `POSITION_ORIGIN` + key's frame - query's."""
    projection: PackedMatrix


class DecoderWeights(NamedTuple):
    """The predictor and the joint network: `head(relu(encoder frame + projection(LSTM
    output)))`."""

    embedding: Floats
    """(tokens + 1, 640). The last row is for blank, the predictor's start symbol."""
    lstm_1: PackedMatrix
    """From [input, hidden] to four gates of 640, in the order input, forget, cell, output."""
    lstm_2: PackedMatrix
    projection: PackedMatrix
    head: PackedMatrix
    """Its outputs are the tokens, blank, the durations, and padding."""


class Weights(NamedTuple):
    encoder: EncoderWeights
    decoder: DecoderWeights
    pieces: list[str]
    """The vocabulary by token ID, without blank, whose ID is `len(pieces)`. "▁" starts a word."""
    durations: list[int]
    """In frames."""


def iter_named_arrays(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the file name and the value of each array in nested tuples."""
    if isinstance(value, np.ndarray):
        yield name, value
    else:
        for field, part in value._asdict().items():
            yield from iter_named_arrays(f"{name}.{field}", part)
