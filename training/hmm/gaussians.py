"""Fits a GMM to frames, from one Gaussian, by splitting and expectation maximisation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.viterbi.mixtures import (
    FEATURE_DIM,
    Mixtures,
    compute_log_normalisers,
    concatenate_mixtures,
)
from kiku.dsp.cepstra import Features
from kiku.dsp.jit import compile_vectorized

_FRAMES_PER_GAUSSIAN = 60
_MAX_FRAMES_PER_GAUSSIAN = 400
_MIN_FRAMES = 4
_ITERATIONS_PER_SPLIT = 4
_SPLIT_DEVIATIONS = 0.3
_VARIANCE_PRIOR_FRAMES = 20.0
_VARIANCE_FLOOR = 0.02  # relative to the global variance
_SAMPLE_FRAMES = 20_000


@compile_vectorized
def _accumulate_statistics(
    mixture: Mixtures, frames: Features, posteriors: NDArray[np.float32], sums: NDArray[np.float32]
) -> None:
    """Add the statistics of order 0, 1 and 2 to `sums`, shaped (3, gaussians, FEATURE_DIM)."""
    for index in range(len(frames)):
        frame = frames[index]
        best = np.float32(-1e30)
        for gaussian in range(len(posteriors)):
            value = mixture.constants[gaussian]
            for column in range(FEATURE_DIM):
                difference = frame[column] - mixture.means[gaussian, column]
                value -= difference * difference * mixture.precisions[gaussian, column]
            posteriors[gaussian] = value
            best = max(best, value)
        total = np.float32(0)
        for gaussian in range(len(posteriors)):
            log_ratio = posteriors[gaussian] - best
            posteriors[gaussian] = np.exp(log_ratio) if log_ratio > -7 else np.float32(0)
            total += posteriors[gaussian]
        for gaussian in range(len(posteriors)):
            posterior = posteriors[gaussian] / total
            if posterior > 0:
                sums[0, gaussian, 0] += posterior
                for column in range(FEATURE_DIM):
                    sums[1, gaussian, column] += posterior * frame[column]
                    sums[2, gaussian, column] += posterior * frame[column] * frame[column]


class _Gaussians(NamedTuple):
    counts: NDArray[np.float32]
    means: Features
    variances: Features

    def to_mixture(self, mask: NDArray[np.bool_]) -> Mixtures:
        precisions = np.asarray(mask * (0.5 / self.variances), np.float32)
        constants = np.log(self.counts / self.counts.sum()) + compute_log_normalisers(precisions)
        bounds = np.array([0, len(self.counts)], np.int32)
        return Mixtures(self.means, precisions, constants.astype(np.float32), bounds)

    def split_components(self, size: int) -> _Gaussians:
        """Split the Gaussians with the largest counts in two, until there are `size`."""
        largest = np.argsort(-self.counts, kind="stable")[: size - len(self.counts)]
        counts, means = self.counts.copy(), self.means.copy()
        step = np.float32(_SPLIT_DEVIATIONS) * np.sqrt(self.variances[largest])
        counts[largest] /= 2
        means[largest] -= step
        return _Gaussians(
            np.concatenate([counts, counts[largest]]),
            np.concatenate([means, means[largest] + 2 * step]),
            np.concatenate([self.variances, self.variances[largest]]),
        )


def sample_evenly(frames: NDArray[np.int64], max_count: int) -> NDArray[np.int64]:
    return (
        frames
        if len(frames) <= max_count
        else frames[np.arange(max_count) * len(frames) // max_count]
    )


class GmmFitter:
    """Fits mixtures to the features of one corpus."""

    def __init__(self, features: Features, masks: Sequence[NDArray[np.bool_]]) -> None:
        self._features = features
        self._masks = masks
        self._sample = sample_evenly(np.arange(len(features)), _SAMPLE_FRAMES)
        self._variance = np.maximum(features[self._sample].var(0), np.float32(1e-6))
        self._floor = np.float32(_VARIANCE_FLOOR) * self._variance

    def fit_mixtures(self, frames: NDArray[np.int64], max_gaussians: int) -> Mixtures:
        """Return one mixture for each mask. With too few `frames`, fit a sample of all frames."""
        size = min(max(len(frames) // _FRAMES_PER_GAUSSIAN, 1), max_gaussians)
        if len(frames) < _MIN_FRAMES:
            frames = self._sample
        data = self._features[sample_evenly(frames, max(size, 8) * _MAX_FRAMES_PER_GAUSSIAN)]
        return concatenate_mixtures([self._grow_mixture(data, size, mask) for mask in self._masks])

    def _grow_mixture(self, data: Features, size: int, mask: NDArray[np.bool_]) -> Mixtures:
        count = np.array([len(data)], np.float32)
        initial_variance = self._smooth_variances(
            data.var(0), count[0], (self._variance / 2).astype(np.float32)
        )
        gaussians = _Gaussians(count, data.mean(0)[None], initial_variance[None])
        for level in range(1, (size - 1).bit_length() + 1):
            gaussians = gaussians.split_components(min(2**level, size))
            for _ in range(_ITERATIONS_PER_SPLIT):
                sums = np.zeros((3, *gaussians.means.shape), np.float32)
                _accumulate_statistics(
                    gaussians.to_mixture(mask), data, np.empty_like(gaussians.counts), sums
                )
                sums = sums[:, sums[0, :, 0] >= _MIN_FRAMES]
                counts = sums[0, :, :1]
                means = sums[1] / counts
                variances = self._smooth_variances(
                    sums[2] / counts - means**2, counts, initial_variance
                )
                gaussians = _Gaussians(counts[:, 0], np.ascontiguousarray(means), variances)
        return gaussians.to_mixture(mask)

    def _smooth_variances(self, variances: Features, counts: Features, prior: Features) -> Features:
        data_weight = counts / (counts + np.float32(_VARIANCE_PRIOR_FRAMES))
        return np.asarray(
            np.maximum(data_weight * variances + (1 - data_weight) * prior, self._floor)
        )
