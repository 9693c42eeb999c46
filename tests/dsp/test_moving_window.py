import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from kiku.dsp.moving_window import compute_moving_max, compute_moving_mean

SCIPY_MODES = {"symmetric": "reflect", "edge": "nearest", "constant": "constant"}


@pytest.mark.parametrize("shape", [(0,), (1,), (3,), (200,), (50, 8)])
def test_moving_statistics_equal_those_of_scipy(shape):
    values = np.random.default_rng(0).normal(-40, 20, shape).astype(np.float32)
    for size in (1, 2, 5, 30):
        for pad_mode, mode in SCIPY_MODES.items():
            np.testing.assert_allclose(
                compute_moving_mean(values, size, pad_mode),
                uniform_filter1d(values, size, axis=0, mode=mode),
                rtol=1e-6,
                strict=True,
            )
        for each in (values, values > -20):
            np.testing.assert_array_equal(
                compute_moving_max(each, size), maximum_filter1d(each, size, axis=0), strict=True
            )
