"""An online Gaussian model of a stream's background noise, over band levels in dB."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.filter_bank import BAND_COUNT
from kiku.dsp.jit import compile_inline

_PRIOR_DEVIATION_DB = 3.0
_PRIOR_FRAMES = 10.0
_TIME_CONSTANT_FRAMES = 100.0
_MIN_DEVIATION_DB = 2.0  # with less, any fluctuation of a steady hum would be speech
_MAX_DEVIATION_DB = 3.5  # with more, fluctuating noise would mask speech
_MAX_RISE_DEVIATIONS = (
    1.5  # in deviations: clips weak speech among the noise frames, which biases upward
)
_FALL_RATE = 0.2
_BLOCK_FRAMES = 10
# Minimum statistics: steady noise sets the floor quickly. Unsteady input gets a longer window,
# since reverberant speech has no dip for seconds.
_STEADY_BLOCKS, _UNSTEADY_BLOCKS = 9, 30
_STEADY_RANGE_DB = 9.0
_SMOOTHING = 0.35
_FLOOR_BIAS_DB = 1.0
# The speech hypothesis: a higher level and a larger variance, in a fraction of the bands.
_SPEECH_SNR_DB = 10.0
_SPEECH_DEVIATION_DB = 10.0
_SPEECH_BAND_PRIOR = 0.2


class NoiseModel(NamedTuple):
    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    smoothed: NDArray[np.float64]
    block_minima: NDArray[np.float64]
    """Shaped (bands, blocks): the minimum smoothed level of each recent block, newest first."""
    block_maxima: NDArray[np.float64]
    floor: NDArray[np.float64]
    counts: NDArray[np.int64]
    """The number of frames tracked, and the number that updated the Gaussian."""


def create_noise_model() -> NoiseModel:
    return NoiseModel(
        np.zeros(BAND_COUNT),
        np.full(BAND_COUNT, _PRIOR_DEVIATION_DB**2),
        np.zeros(BAND_COUNT),
        np.full((BAND_COUNT, _UNSTEADY_BLOCKS), -np.inf),
        np.zeros((BAND_COUNT, _STEADY_BLOCKS)),
        np.full(BAND_COUNT, -np.inf),
        np.zeros(2, np.int64),
    )


@compile_inline
def reset_noise_model(model: NoiseModel, levels: NDArray[np.float64]) -> None:
    for band in range(BAND_COUNT):
        model.mean[band] = model.smoothed[band] = levels[band]
    model.block_minima[:] = -np.inf


@compile_inline
def compute_speech_log_odds(model: NoiseModel, levels: NDArray[np.float64]) -> float:
    total = 0.0
    for band in range(BAND_COUNT):
        excess = max(levels[band] - model.mean[band], 0.0)
        noise_cost = excess**2 / model.variance[band] + np.log(model.variance[band])
        speech_cost = ((excess - _SPEECH_SNR_DB) / _SPEECH_DEVIATION_DB) ** 2
        speech_cost += 2 * np.log(_SPEECH_DEVIATION_DB)
        ratio = np.exp(min((noise_cost - speech_cost) / 2, 30.0))
        total += np.log(1 - _SPEECH_BAND_PRIOR + _SPEECH_BAND_PRIOR * ratio)
    return total


@compile_inline
def update_noise_model(model: NoiseModel, levels: NDArray[np.float64]) -> None:
    model.counts[1] += 1
    rate = 1 / min(_PRIOR_FRAMES + model.counts[1], _TIME_CONSTANT_FRAMES)
    for band in range(BAND_COUNT):
        max_rise = _MAX_RISE_DEVIATIONS * np.sqrt(model.variance[band])
        difference = min(levels[band] - model.mean[band], max_rise)
        model.mean[band] += rate * difference
        variance = model.variance[band] + rate * (difference**2 - model.variance[band])
        model.variance[band] = min(max(variance, _MIN_DEVIATION_DB**2), _MAX_DEVIATION_DB**2)


@compile_inline
def _begin_block(model: NoiseModel) -> None:
    level_range = 0.0
    for band in range(BAND_COUNT):
        maximum = -np.inf
        for level in model.block_maxima[band]:
            maximum = max(maximum, level)
        level_range += maximum - _find_minimum(model.block_minima[band], _STEADY_BLOCKS)
    block_count = (
        _STEADY_BLOCKS if level_range < BAND_COUNT * _STEADY_RANGE_DB else _UNSTEADY_BLOCKS
    )
    for band in range(BAND_COUNT):
        model.floor[band] = _find_minimum(model.block_minima[band], block_count)
        _push_front(model.block_minima[band], np.inf)
        _push_front(model.block_maxima[band], -np.inf)


@compile_inline
def _find_minimum(levels: NDArray[np.float64], count: int) -> float:
    minimum = np.inf
    for index in range(count):
        minimum = min(minimum, levels[index])
    return minimum


@compile_inline
def _push_front(newest_first: NDArray[np.float64], value: float) -> None:
    for index in range(len(newest_first) - 1, 0, -1):
        newest_first[index] = newest_first[index - 1]
    newest_first[0] = value


@compile_inline
def track_noise_floor(model: NoiseModel, levels: NDArray[np.float64]) -> float:
    """Raise the mean to the noise floor, or lower it when the noise stops.

    Return the mean minus the smoothed level, in dB, averaged over the bands.
    """
    if model.counts[0] % _BLOCK_FRAMES == 0:
        _begin_block(model)
    mean_drop_db = 0.0
    for band in range(BAND_COUNT):
        model.smoothed[band] += _SMOOTHING * (levels[band] - model.smoothed[band])
        model.block_minima[band, 0] = min(model.block_minima[band, 0], model.smoothed[band])
        model.block_maxima[band, 0] = max(model.block_maxima[band, 0], model.smoothed[band])
        minimum = min(model.floor[band], model.block_minima[band, 0])
        model.mean[band] = max(model.mean[band], minimum + _FLOOR_BIAS_DB)
        drop = model.mean[band] - model.smoothed[band]
        mean_drop_db += drop / BAND_COUNT
        if drop > 1.5 * np.sqrt(model.variance[band]):
            model.mean[band] -= _FALL_RATE * drop
    model.counts[0] += 1
    return mean_drop_db
