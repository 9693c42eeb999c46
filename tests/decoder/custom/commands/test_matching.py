"""Each part of the template method, against a naive reference implementation."""

import functools

import numpy as np
import pytest

from kiku.decoder.custom.commands.assignment import assign_frames
from kiku.decoder.custom.commands.dtw import FREE_FRAMES, can_align, find_dtw_path
from kiku.decoder.custom.commands.gaussians import (
    Regularization,
    RunningMoments,
    compute_frame_distances,
    compute_pooled_covariance,
    estimate_covariances,
    factorize_covariance,
)


def compute_reference_cost(d):
    last_i, last_j = len(d) - 1, len(d[0]) - 1

    @functools.cache
    def accumulate_cost(i, j):
        if i < 0 or j < 0:
            return np.inf
        if i == j == 0:
            return 2 * d[0][0]
        costs = [
            accumulate_cost(i - 1, j - 2) + 2 * d[i][j - 1],
            accumulate_cost(i - 1, j - 1) + d[i][j],
            accumulate_cost(i - 2, j - 1) + 2 * d[i - 1][j],
        ]
        if (j == 0 and i <= FREE_FRAMES) or (j == last_j and last_i - i < FREE_FRAMES):
            costs.append(accumulate_cost(i - 1, j))
        if (i == 0 and j <= FREE_FRAMES) or (i == last_i and last_j - j < FREE_FRAMES):
            costs.append(accumulate_cost(i, j - 1))
        return min(costs) + d[i][j]

    return accumulate_cost(last_i, last_j) / (len(d) + len(d[0]))


def test_dtw_finds_the_minimum_cost_path_and_lengths_predict_its_existence():
    rng = np.random.default_rng(0)
    shapes = [(1, 1), (10, 49), (10, 50), (49, 10), (50, 10), *rng.integers(2, 70, (40, 2))]
    for shape in shapes:
        distances = rng.normal(size=shape).astype(np.float32)
        expected, path = compute_reference_cost(distances.tolist()), find_dtw_path(distances)
        assert can_align(*shape) == (path is not None) == np.isfinite(expected)
        if path:
            assert path.distance == pytest.approx(expected, abs=1e-5)
            cells = np.array([path.utterance_frames, path.template_frames])
            weights = np.diff(cells, prepend=-1).sum(0)
            assert set(weights) <= {1, 2}
            assert weights @ distances[*cells] / sum(shape) == pytest.approx(expected, abs=1e-5)


def test_running_moments_equal_batch_moments():
    takes = np.random.default_rng(0).normal(3, 2, (7, 5, 4))
    moments = RunningMoments(takes)
    for frame in range(5):
        assert np.allclose(moments.mean[frame], takes[:, frame].mean(0))
        assert np.allclose(moments.scatter[frame] / 6, np.cov(takes[:, frame].T))


@pytest.mark.parametrize("order", [0, 1])
def test_frame_distance_is_the_papers_formula(order):
    rng, size = np.random.default_rng(order), 3 * (order + 1)
    roots = rng.normal(size=(4, size, size))
    covariance = roots @ roots.transpose(0, 2, 1) + np.eye(size)
    means, frames = rng.normal(size=(4, size)), rng.normal(size=(9, size))

    def compute_distance(i, j, n):
        offset, part = (frames[i] - means[j])[:n], covariance[j, :n, :n]
        return offset @ np.linalg.solve(part, offset) + np.linalg.slogdet(part)[1] / 2

    expected = [
        [compute_distance(i, j, size) - order * compute_distance(i, j, 3) for j in range(4)]
        for i in range(9)
    ]
    actual = compute_frame_distances(frames, means, factorize_covariance(covariance, order))
    assert np.allclose(actual, expected, atol=1e-4)


def test_smoothing_spreads_variance_and_diagonal_loading_adds_to_every_dimension():
    takes = np.zeros((2, 9, 2), np.float32)
    takes[0, 4, 0] = 10
    moments, pooled = RunningMoments(takes), compute_pooled_covariance([takes])
    unsmoothed = estimate_covariances(moments, pooled, Regularization(1, 0, 0))
    smoothed = estimate_covariances(moments, pooled, Regularization(1, 2, 0))[:, 0, 0]
    loaded = estimate_covariances(moments, pooled, Regularization(1, 0, 0.5))
    assert unsmoothed[3, 0, 0] == unsmoothed[0, 0, 0] < unsmoothed[4, 0, 0]
    assert smoothed[1] < smoothed[2] < smoothed[3] < smoothed[4] < unsmoothed[4, 0, 0]
    assert np.allclose(loaded - unsmoothed, np.trace(pooled) / 4 * np.eye(2))


def test_dtw_assignment_tracks_a_tempo_change_and_linear_does_not():
    reference = np.random.default_rng(0).normal(size=(40, 6)).astype(np.float32)
    slow_start = np.concatenate([reference[:20].repeat(2, 0), reference[20:]])
    takes = [slow_start, reference, reference[:39]]
    assert np.array_equal(slow_start[assign_frames(takes, "dp")[0]], reference)
    assert assign_frames(takes, "linear")[0][[0, 20, 39]].tolist() == [0, 30, 59]
