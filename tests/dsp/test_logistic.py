import numpy as np
from scipy.special import expit, logit

from kiku.dsp.logistic import compute_log_odds, compute_probability


def test_conversions_equal_those_of_scipy_and_never_overflow():
    log_odds = [-np.inf, -1000, -8, 0, 0.5, 1000, np.inf]
    probabilities = np.array([1e-9, 0.03, 0.5, 0.8])
    with np.errstate(all="raise"):
        np.testing.assert_allclose(compute_probability(log_odds), expit(log_odds), atol=1e-15)
        np.testing.assert_allclose(compute_log_odds(probabilities), logit(probabilities))
