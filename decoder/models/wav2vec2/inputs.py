"""The inputs of wav2vec2's graphs.

The normalisations around the first layer are folded into its weights. Their statistics derive from
the mean and covariance of the layer's input windows, which are updated as audio arrives.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kiku.decoder.models.neural.quantization import Matrix
from kiku.decoder.models.neural.runtime import MASKED, AttentionCache, TransformerShape
from kiku.dsp.resampling import Samples

_EPSILON = 1e-5


class FirstLayer(NamedTuple):
    weight: Matrix
    """(taps, channels)"""
    bias: Matrix
    group_gain: Matrix
    """Empty if the model has no group norm."""
    group_bias: Matrix


def extract_windows(samples: Samples, taps: int, stride: int) -> Matrix:
    return np.ascontiguousarray(sliding_window_view(samples, taps)[::stride])


class InputStatistics:
    def __init__(self, taps: int) -> None:
        self._count = 0
        self._sum = np.zeros(taps)
        self._products = np.zeros((taps, taps))

    def add_windows(self, windows: Matrix) -> None:
        windows_f64 = windows.astype(np.float64)
        self._count += len(windows_f64)
        self._sum += np.einsum("ni->i", windows_f64)
        # `@` would wake the BLAS threads and leave them busy-waiting.
        self._products += np.einsum("ni,nj->ij", windows_f64, windows_f64)

    def fold_normalization(self, layer: FirstLayer) -> dict[str, Matrix]:
        mean = self._sum / self._count
        covariance = self._products / self._count - np.outer(mean, mean)
        variance = max(covariance.diagonal().mean(), 0.0) + 1e-16
        if len(layer.group_gain):
            channel_variance = (
                np.einsum("ij,jc->ic", covariance, layer.weight) * layer.weight
            ).sum(axis=0)
            gain = layer.group_gain / np.sqrt(
                np.maximum(channel_variance, 0.0) + _EPSILON * variance
            )
            bias = layer.group_bias
        else:
            gain, bias = variance**-0.5, layer.bias
        weight = layer.weight * gain
        offset = bias - np.einsum("i,ic->c", mean, weight)
        return {"weight": weight.astype(np.float32), "bias": offset.astype(np.float32)}


def build_utterance_inputs(
    features: Matrix, shape: TransformerShape, position_context: int
) -> dict[str, Matrix]:
    """Return the encoder inputs for a complete utterance, with an empty attention cache."""
    return {
        "features": np.pad(features, [(position_context, 0), (0, 0)])[None],
        "mask": np.append(MASKED, np.zeros(len(features), np.float32)),
        **dict(zip(shape.get_cache_names(), AttentionCache(shape, 1).get_arrays(), strict=True)),
    }
