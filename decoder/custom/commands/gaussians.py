"""A template's per-frame Gaussians, and the distances of an utterance's frames from them.

Order 0 uses the distance (a − μ)ᵀ V⁻¹ (a − μ) + ½ ln |V|. Order 1 uses that of a frame stacked with
the next, minus that of the frame alone. With V = L Lᵀ, the difference is the contribution of the
lower half of L⁻¹, so both orders are one product with the last rows of a triangular matrix.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.cepstra import Features
from kiku.dsp.jit import compile_inline

Matrices = NDArray[np.float64]

_PRIOR_VARIANCE = 1.0
_PRIOR_FRAMES = 50.0  # a single take has zero variance, and still needs a covariance


@dataclass(frozen=True)
class Regularization:
    """Regularization of the per-frame covariances, which are singular with few takes."""

    shrinkage_takes: float = 30.0
    """The shrinkage weight, in takes, of the covariance pooled over all commands."""
    smoothing_frames: int = 4
    """The scatter is smoothed over this many frames on each side."""
    diagonal_loading: float = 0.5
    """This fraction of the mean pooled variance is added to the diagonal."""


class RunningMoments:
    """The mean and scatter of each frame, updated one take at a time."""

    def __init__(self, takes: Iterable[Features]) -> None:
        first, *rest = takes
        self.count = 1
        self.mean: Matrices = first.astype(np.float64)
        self.scatter: Matrices = np.zeros((*first.shape, first.shape[1]))
        for take in rest:
            self.add_take(take)

    def add_take(self, take: Features) -> None:
        self.count += 1
        deviation = take - self.mean
        self.mean += deviation / self.count
        self.scatter += deviation[:, :, None] * (deviation * (1 - 1 / self.count))[:, None, :]


class Gaussians(NamedTuple):
    whitening: Features
    """Shaped (frames, features, stacked features): the last rows of L⁻¹."""
    half_log_determinant: Features
    """Shaped (frames,), of the covariance conditioned on the previous frame."""


def stack_frames(features: Features, order: int) -> Features:
    """For order 1, concatenate each frame with the next; the last is paired with itself."""
    if order == 0:
        return features
    return np.concatenate([features, np.concatenate([features[1:], features[-1:]])], axis=1)


def compute_pooled_covariance(commands: Sequence[Features]) -> Matrices:
    """Pool over the commands' aligned frames, each shaped (takes, frames, stacked features)."""
    size = commands[0].shape[2]
    scatter, degrees_of_freedom = _PRIOR_FRAMES * _PRIOR_VARIANCE * np.eye(size), _PRIOR_FRAMES
    for takes in commands:
        deviations = (takes - takes.mean(0)).reshape(-1, size).astype(np.float64)
        scatter += np.einsum("fa,fb->ab", deviations, deviations)
        degrees_of_freedom += (takes.shape[0] - 1) * takes.shape[1]
    return scatter / degrees_of_freedom


def estimate_covariances(
    moments: RunningMoments, pooled: Matrices, regularization: Regularization
) -> Matrices:
    scatter, weights = moments.scatter.copy(), np.ones(len(moments.scatter))
    for shift in range(1, regularization.smoothing_frames + 1):
        weight = 1 - shift / (regularization.smoothing_frames + 1)
        scatter[shift:] += weight * moments.scatter[:-shift]
        scatter[:-shift] += weight * moments.scatter[shift:]
        weights[shift:] += weight
        weights[:-shift] += weight
    degrees_of_freedom = weights * (moments.count - 1) + regularization.shrinkage_takes
    shrunk = (scatter + regularization.shrinkage_takes * pooled) / degrees_of_freedom[:, None, None]
    return np.asarray(
        shrunk + regularization.diagonal_loading * pooled.diagonal().mean() * np.eye(len(pooled))
    )


def factorize_covariance(covariance: Matrices, order: int) -> Gaussians:
    conditioned_count = order * covariance.shape[1] // 2
    lower = np.linalg.cholesky(covariance)
    return Gaussians(
        np.ascontiguousarray(np.linalg.inv(lower)[:, conditioned_count:], np.float32),
        np.log(lower.diagonal(axis1=1, axis2=2)[:, conditioned_count:]).sum(1).astype(np.float32),
    )


def compute_frame_distances(frames: Features, means: Features, gaussians: Gaussians) -> Features:
    """Return distances shaped (utterance, template). `frames` and `means` are stacked."""
    distances = np.empty((len(means), len(frames)), np.float32)
    _fill_distances(
        np.ascontiguousarray(frames.T, np.float32),
        np.ascontiguousarray(means, np.float32),
        gaussians,
        np.empty(len(frames), np.float32),
        distances,
    )
    return distances.T


@compile_inline
def _fill_distances(
    columns: Features, means: Features, gaussians: Gaussians, whitened: Features, out: Features
) -> None:
    """Write to `out`. The innermost loops run over the utterance's frames, to allow SIMD."""
    row_count, column_count = gaussians.whitening.shape[1:]
    for j in range(len(means)):
        for i in range(len(whitened)):
            out[j, i] = gaussians.half_log_determinant[j]
        for row in range(row_count):
            for i in range(len(whitened)):
                whitened[i] = 0
            for column in range(column_count - row_count + row + 1):
                weight, mean = gaussians.whitening[j, row, column], means[j, column]
                for i in range(len(whitened)):
                    whitened[i] += weight * (columns[column, i] - mean)
            for i in range(len(whitened)):
                out[j, i] += whitened[i] * whitened[i]
