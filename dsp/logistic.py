"""Converts between probabilities and log odds, without the slow import of `scipy.special`."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def compute_probability(log_odds: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(0.5 + 0.5 * np.tanh(np.asarray(log_odds) / 2))


def compute_log_odds(probability: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.log(probability) - np.log1p(-probability)
