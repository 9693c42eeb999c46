"""Quantizes weight matrices, shaped (inputs, outputs), to 8 bits with a scale for each output."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.model_names import get_max_quantized_weight

Matrix = NDArray[np.float32]

_DAMPING = 0.01
_BLOCK = 64


class QuantizedMatrix(NamedTuple):
    values: NDArray[np.int8]
    scale: Matrix


def _compute_scale(weight: Matrix) -> Matrix:
    return np.asarray(
        np.maximum(np.abs(weight).max(axis=0), 1e-20) / get_max_quantized_weight(), np.float32
    )


def quantize_matrix(weight: Matrix) -> QuantizedMatrix:
    scale = _compute_scale(weight)
    return QuantizedMatrix(np.rint(weight / scale).astype(np.int8), scale)


def quantize_with_gptq(weight: Matrix, inputs: Matrix) -> QuantizedMatrix:
    """Quantize a row at a time, while later rows compensate for the error on `inputs` (GPTQ)."""
    scale = _compute_scale(weight)
    moments = (inputs.T @ inputs).astype(np.float64)
    moments += np.eye(len(moments)) * (_DAMPING * moments.diagonal().mean() + 1e-20)
    factor = np.linalg.cholesky(np.linalg.inv(moments)).T
    feedback = (factor / factor.diagonal()[:, None]).astype(np.float32)
    targets = np.ascontiguousarray(weight / scale)
    values = np.empty_like(targets)
    for start in range(0, len(targets), _BLOCK):
        end = min(start + _BLOCK, len(targets))
        for row in range(start, end):
            values[row] = np.clip(
                np.rint(targets[row]), -get_max_quantized_weight(), get_max_quantized_weight()
            )
            targets[row + 1 : end] -= np.outer(
                feedback[row, row + 1 : end], targets[row] - values[row]
            )
        targets[end:] -= feedback[start:end, end:].T @ (targets[start:end] - values[start:end])
    return QuantizedMatrix(values.astype(np.int8), scale)


def compute_smoothing_gain(input_peaks: Matrix, weight_peaks: Matrix) -> Matrix:
    """Return a gain for each input channel that splits its range evenly with the weights
    (SmoothQuant)."""
    input_peaks = np.maximum(input_peaks, 1e-3 * input_peaks.max() + 1e-20)
    weight_peaks = np.maximum(weight_peaks, 1e-3 * weight_peaks.max() + 1e-20)
    return np.asarray(np.sqrt(weight_peaks / input_peaks), np.float32)
