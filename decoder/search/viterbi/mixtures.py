"""Gaussian mixtures, which the search evaluates on demand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.jit import compile_vectorized

FEATURE_DIM = 48
"""Feature vectors are padded to this size, a multiple of the SIMD register width."""
# The last columns of a frame's scores, in a network that has mixtures.
REFERENCE_COLUMN = -FEATURE_DIM - 2
"""A reference log likelihood, which is subtracted from that of every unit."""
CANDIDATE_COLUMN = -FEATURE_DIM - 1
"""The index of the mixture set that the features in the remaining columns belong to."""
_LOG_SUM_CUTOFF = 8.0


class Mixtures(NamedTuple):
    """Gaussian mixtures with diagonal covariances."""

    means: NDArray[np.float32]
    """(gaussians, WIDTH)"""
    precisions: NDArray[np.float32]
    """Half the inverse variances; 0 for a feature that the Gaussian ignores."""
    constants: NDArray[np.float32]
    """The log of the weight and of the normalising factor."""
    bounds: NDArray[np.int32]
    """Mixture i has the Gaussians from `bounds[i]` up to `bounds[i + 1]`."""

    @property
    def mixture_count(self) -> int:
        return len(self.bounds) - 1


class Emissions(NamedTuple):
    """The source of each unit's emission score."""

    precomputed_count: int
    """A unit below this index reads its column of the frame's scores. The others have mixtures."""
    mixtures: Mixtures
    layouts: NDArray[np.int32]
    """For each candidate: the index of its first mixture, and the number of mixtures per unit."""
    unit_count: int
    scale: float


def concatenate_mixtures(parts: Sequence[Mixtures]) -> Mixtures:
    sizes = np.concatenate([[0], *(np.diff(part.bounds) for part in parts)])
    means, precisions, constants, _ = map(np.concatenate, zip(*parts, strict=True))
    return Mixtures(means, precisions, constants, np.cumsum(sizes).astype(np.int32))


def compute_log_normalisers(precisions: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(np.log(np.where(precisions > 0, precisions / np.pi, 1)).sum(-1) / 2)


_EMPTY_MATRIX = np.zeros((0, FEATURE_DIM), np.float32)
PRECOMPUTED_EMISSIONS = Emissions(
    np.iinfo(np.int32).max,
    Mixtures(_EMPTY_MATRIX, _EMPTY_MATRIX, np.zeros(0, np.float32), np.zeros(1, np.int32)),
    np.zeros((0, 2), np.int32),
    0,
    1.0,
)


@compile_vectorized
def compute_log_likelihood(mixtures: Mixtures, index: int, features: NDArray[np.float32]) -> float:
    max_value, total = np.float32(-1e30), np.float32(0)
    for gaussian in range(mixtures.bounds[index], mixtures.bounds[index + 1]):
        value = mixtures.constants[gaussian]
        for column in range(FEATURE_DIM):
            difference = features[column] - mixtures.means[gaussian, column]
            value -= difference * difference * mixtures.precisions[gaussian, column]
        if value > max_value:
            total = (
                total * np.exp(max_value - value)
                if value < max_value + _LOG_SUM_CUTOFF
                else np.float32(0)
            )
            max_value, total = value, total + np.float32(1)
        elif value > max_value - _LOG_SUM_CUTOFF:
            total += np.exp(value - max_value)
    return float(max_value + np.log(total))


@compile_vectorized
def compute_emission_score(emissions: Emissions, unit: int, scores: NDArray[np.float32]) -> float:
    layout = emissions.layouts[int(scores[CANDIDATE_COLUMN])]
    first = layout[0] + unit * layout[1]
    total = -float(scores[REFERENCE_COLUMN])
    for index in range(first, first + layout[1]):
        total += compute_log_likelihood(emissions.mixtures, index, scores[-FEATURE_DIM:])
    return total * emissions.scale


@compile_vectorized
def _score_mixture_range(
    mixtures: Mixtures, first: int, features: NDArray[np.float32], scores: NDArray[np.float32]
) -> None:
    for frame in range(len(features)):
        for index in range(scores.shape[1]):
            scores[frame, index] = compute_log_likelihood(mixtures, first + index, features[frame])


def compute_log_likelihoods(
    mixtures: Mixtures, features: NDArray[np.float32], first: int = 0, count: int | None = None
) -> NDArray[np.float32]:
    """Return log likelihoods shaped (frames, count), from mixture `first` on. None means all."""
    scores = np.empty((len(features), count or mixtures.mixture_count - first), np.float32)
    _score_mixture_range(mixtures, first, np.ascontiguousarray(features, np.float32), scores)
    return scores
