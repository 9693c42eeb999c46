import numpy as np
import pytest

from kiku.training.fitting.logistic import Examples, fit_logistic, fit_weights


def test_fit_recovers_the_generating_weights():
    rng = np.random.default_rng(0)
    examples = []
    for _ in range(4):
        good, bad = rng.normal(size=(2, 5000))
        labels = rng.random(5000) < 1 / (1 + np.exp(-(0.5 + 2 * good - bad)))
        examples.append(Examples({"good": good, "bad": bad}, labels))
    weights = fit_logistic(examples).weights
    assert weights == pytest.approx({"bias": 0.5, "good": 2, "bad": -1}, abs=0.07)


def test_a_few_examples_leave_the_weights_near_the_prior():
    examples = [Examples({"fit": [1.0, -1.0]}, [False, True])]
    weights = fit_logistic(examples, ridge=100, prior={"bias": -1, "fit": 2}).weights
    assert weights == pytest.approx({"bias": -1, "fit": 2}, abs=0.03)


def test_rows_are_weighted_by_their_sample_weights():
    [bias] = fit_weights(np.ones((2, 1)), [True, False], sample_weights=np.array([3.0, 1.0]))
    assert bias == pytest.approx(np.log(3))
