"""Logistic regression with L2 regularization."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from kiku.decoder.models.linear_model import LinearModel

Floats = NDArray[np.float64]


class Examples(NamedTuple):
    """Each feature has a value for each outcome."""

    features: Mapping[str, ArrayLike]
    outcome: ArrayLike


def fit_logistic(
    examples: Sequence[Examples], ridge: float = 1.0, prior: Mapping[str, float] | None = None
) -> LinearModel:
    """Fit a model to `examples`. `ridge` regularizes the weights toward `prior`, or toward zero."""
    if not examples:
        raise ValueError("there are no examples to fit weights to")
    names = list(examples[0].features)
    outcome = np.concatenate([each.outcome for each in examples])
    columns = [np.concatenate([each.features[name] for each in examples]) for name in names]
    table, names = np.column_stack([np.ones(len(outcome)), *columns]), ["bias", *names]
    center = np.array([prior[name] if prior else 0.0 for name in names])
    weights = fit_weights(table, outcome, ridge=ridge, center=center)
    return LinearModel(dict(zip(names, weights.round(3).tolist(), strict=True)))


def fit_weights(
    table: Floats,
    outcome: ArrayLike,
    *,
    sample_weights: Floats | float = 1.0,
    ridge: float = 0.0,
    center: Floats | float = 0.0,
) -> Floats:
    """Return a weight for each column of `table`, whose rows are weighted by `sample_weights`."""
    signed = table * np.where(outcome, 1.0, -1.0)[:, None]

    def compute_loss(weights: Floats) -> tuple[float, Floats]:
        margins, offset = signed @ weights, weights - center
        total = ridge / 2 * offset @ offset - np.sum(sample_weights * log_expit(margins))
        return float(total), ridge * offset - signed.T @ (sample_weights * expit(-margins))

    return np.asarray(minimize(compute_loss, np.zeros(table.shape[1]), jac=True, tol=1e-9).x)
