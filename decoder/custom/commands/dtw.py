"""Symmetric, slope-limited DTW of an utterance's frames i with a template's frames j.

    g(i, j) = min( g(i-1, j-2) + 2 d(i, j-1) + d(i, j),
                   g(i-1, j-1) + 2 d(i, j),
                   g(i-2, j-1) + 2 d(i-1, j) + d(i, j) )

Endpoints are relaxed: for `FREE_FRAMES` at each, a path may follow the edge of the grid at a cost
of d(i, j) a step. Every path's weights add up to I + J, by which its cost is divided.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.cepstra import Features
from kiku.dsp.jit import compile_inline

FREE_FRAMES = 15

_START, _DIAGONAL, _TWO_OF_TEMPLATE, _TWO_OF_UTTERANCE, _ALONG_UTTERANCE, _ALONG_TEMPLATE = range(6)


class DtwPath(NamedTuple):
    distance: float
    utterance_frames: NDArray[np.int64]
    template_frames: NDArray[np.int64]
    """With `utterance_frames`, the cells of the path in order."""


def can_align(frame_count: int, other_frame_count: int) -> bool:
    """Return False if the two lengths alone rule out a path."""
    return max(frame_count, other_frame_count) - 1 <= 2 * (
        min(frame_count, other_frame_count) - 1 + FREE_FRAMES
    )


def find_dtw_path(distances: Features) -> DtwPath | None:
    """Return the best path through `distances`, shaped (utterance, template); None if none."""
    totals = np.empty(distances.shape, np.float64)
    steps = np.empty(distances.shape, np.int8)
    _accumulate_costs(np.ascontiguousarray(distances, np.float32), totals, steps)
    if not np.isfinite(totals[-1, -1]):
        return None
    cells = np.empty((2, sum(distances.shape)), np.int64)
    path = cells[:, _backtrack_path(steps, cells) - 1 :: -1]
    return DtwPath(float(totals[-1, -1]) / sum(distances.shape), path[0], path[1])


def compute_squared_distances(features: Features, means: Features) -> Features:
    # `@` would start the BLAS thread pool, whose threads then busy-wait.
    products = np.einsum("id,dj->ij", features, np.ascontiguousarray(means.T))
    return np.asarray(
        np.maximum((features**2).sum(1)[:, None] + (means**2).sum(1) - 2 * products, 0)
    )


@compile_inline
def _accumulate_costs(d: Features, g: NDArray[np.float64], steps: NDArray[np.int8]) -> None:
    last_i, last_j = d.shape[0] - 1, d.shape[1] - 1
    for i in range(last_i + 1):
        for j in range(last_j + 1):
            best, step = np.inf, _START
            if i == 0 and j == 0:
                best = float(d[i, j])
            if i > 0 and j > 0:
                best, step = g[i - 1, j - 1] + d[i, j], _DIAGONAL
            if i > 0 and j > 1 and g[i - 1, j - 2] + 2 * d[i, j - 1] < best:
                best, step = g[i - 1, j - 2] + 2 * d[i, j - 1], _TWO_OF_TEMPLATE
            if i > 1 and j > 0 and g[i - 2, j - 1] + 2 * d[i - 1, j] < best:
                best, step = g[i - 2, j - 1] + 2 * d[i - 1, j], _TWO_OF_UTTERANCE
            if _is_edge_step(i, last_i, j, last_j) and g[i - 1, j] < best:
                best, step = g[i - 1, j], _ALONG_UTTERANCE
            if _is_edge_step(j, last_j, i, last_i) and g[i, j - 1] < best:
                best, step = g[i, j - 1], _ALONG_TEMPLATE
            g[i, j], steps[i, j] = best + d[i, j], step


@compile_inline
def _is_edge_step(moving: int, last_moving: int, fixed: int, last_fixed: int) -> bool:
    at_start = fixed == 0 and moving <= FREE_FRAMES
    return moving > 0 and (at_start or (fixed == last_fixed and moving > last_moving - FREE_FRAMES))


@compile_inline
def _backtrack_path(steps: NDArray[np.int8], cells: NDArray[np.int64]) -> int:
    """Write the path to `cells` in reverse order, and return its length."""
    i, j, count = steps.shape[0] - 1, steps.shape[1] - 1, 0
    step = steps[i, j]
    while True:
        cells[0, count], cells[1, count] = i, j
        count += 1
        if step == _START:
            return count
        if step != _TWO_OF_TEMPLATE and step != _ALONG_TEMPLATE:
            i -= 1
        if step != _TWO_OF_UTTERANCE and step != _ALONG_UTTERANCE:
            j -= 1
        step = _DIAGONAL if step in (_TWO_OF_TEMPLATE, _TWO_OF_UTTERANCE) else steps[i, j]
