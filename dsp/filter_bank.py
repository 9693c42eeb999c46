"""A biquad filter bank that computes each frame's band levels for the energy VAD."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.jit import compile_inline
from kiku.dsp.resampling import SAMPLE_RATE, Samples

FRAME_SAMPLES = 320
BAND_COUNT = 8
SILENT_DB = -150.0
"""The level assigned to digital silence: far below the 16-bit quantization floor."""

_CENTRES_HZ = np.geomspace(220, 5500, BAND_COUNT)
_Q_FACTOR = 1.6
_DC_POLE = 0.995  # a cutoff of 13 Hz


class FilterBank(NamedTuple):
    coefficients: NDArray[np.float64]
    """Band-pass biquads, shaped (3, bands): the gain and the two feedback coefficients."""
    state: NDArray[np.float64]
    """The biquads' delay elements, shaped (2, bands)."""
    dc_state: NDArray[np.float64]
    """The DC blocker's last input (NaN initially) and last output."""


def create_filter_bank() -> FilterBank:
    # scipy.signal is avoided: every stream needs this, and its import costs time and memory.
    angle = 2 * np.pi * _CENTRES_HZ / SAMPLE_RATE
    alpha = np.sin(angle) / (2 * _Q_FACTOR)
    coefficients = np.array([alpha, -2 * np.cos(angle), 1 - alpha]) / (1 + alpha)
    return FilterBank(coefficients, np.zeros((2, BAND_COUNT)), np.array([np.nan, 0.0]))


@compile_inline
def filter_frame(bank: FilterBank, frame: Samples, levels: NDArray[np.float64]) -> None:
    """Remove the DC offset from `frame` in place, and write its band levels in dB to `levels`."""
    previous_input, output = bank.dc_state[0], bank.dc_state[1]
    if np.isnan(previous_input):
        previous_input = float(frame[0])
    gain, a1, a2 = bank.coefficients[0], bank.coefficients[1], bank.coefficients[2]
    z1, z2 = bank.state[0], bank.state[1]
    for band in range(BAND_COUNT):
        levels[band] = 0.0
    is_constant = True
    for index in range(len(frame)):
        is_constant &= frame[index] == previous_input
        output = frame[index] - previous_input + _DC_POLE * output
        previous_input = float(frame[index])
        frame[index] = output
        for band in range(BAND_COUNT):
            band_output = gain[band] * output + z1[band]
            z1[band] = z2[band] - a1[band] * band_output
            z2[band] = -gain[band] * output - a2[band] * band_output
            levels[band] += band_output * band_output
    for band in range(BAND_COUNT):
        levels[band] = max(10 * np.log10(levels[band] / len(frame) + 1e-30), SILENT_DB)
        if is_constant:  # reset the state, which would decay into slow denormal numbers
            levels[band], z1[band], z2[band], output = SILENT_DB, 0.0, 0.0, 0.0
    bank.dc_state[0], bank.dc_state[1] = previous_input, output
