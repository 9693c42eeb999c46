"""Moving means and maxima along the first axis.

They equal `scipy.ndimage`'s, whose import takes as long as decoding a second of speech.
"""

from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

type PadMode = Literal["symmetric", "edge", "constant"]


def compute_moving_mean(
    values: NDArray[Any], size: int, pad_mode: PadMode = "symmetric"
) -> NDArray[Any]:
    """Return the mean of the `size` floats around each. `pad_mode` is a mode of `np.pad`."""
    means = _get_windows(values, size, pad_mode).mean(axis=-1, dtype=np.float64)
    return np.asarray(means, values.dtype)


def compute_moving_max(values: NDArray[Any], size: int) -> NDArray[Any]:
    """Return the maximum of the `size` values around each. For booleans, this is a dilation."""
    return np.asarray(_get_windows(values, size, "edge").max(axis=-1))


def _get_windows(values: NDArray[Any], size: int, pad_mode: PadMode) -> NDArray[Any]:
    """Return each value's window in a new last axis. The value is at index `size // 2`."""
    if not len(values):
        return np.empty((*values.shape, size), values.dtype)
    widths = [(size // 2, (size - 1) // 2)] + [(0, 0)] * (values.ndim - 1)
    return sliding_window_view(np.pad(values, widths, pad_mode), size, axis=0)
