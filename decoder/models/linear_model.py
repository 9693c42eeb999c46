"""Small linear models, whose weights are fitted by the scripts in `training/fitting`."""

import functools
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kiku.dsp.logistic import compute_probability

Features = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class LinearModel:
    weights: Mapping[str, float]

    def compute_score(self, features: Features) -> NDArray[np.float64]:
        terms = (self.weights[name] * np.asarray(value) for name, value in features.items())
        return np.asarray(sum(terms, self.weights.get("bias", 0.0)))

    def predict_probability(self, features: Features) -> NDArray[np.float64]:
        return compute_probability(self.compute_score(features))


@functools.cache
def load_linear_model(path: Path, name: str) -> LinearModel:
    """Load the weights in table `name` of the TOML file `path`."""
    return LinearModel(tomllib.loads(path.read_text())[name])
