"""Out-of-vocabulary rejection: decides whether an utterance is its nearest command.

The raw distance is insufficient: it grows with the speech's spectral variance and shrinks in noise.
So the match cost is the log of the residual variance over the total variance. It needs no other
command and no background model. Its threshold is derived from the takes' leave-one-out costs.
"""

import numpy as np

from kiku.decoder.custom.commands.dtw import compute_squared_distances, find_dtw_path
from kiku.decoder.custom.commands.features import MARGIN_FRAMES
from kiku.dsp.cepstra import Features

_SYLLABLE_FRAMES = 25
_WORST_WINDOW_WEIGHT = 2 / 3  # so that one wrong syllable matters in a phrase of any length
# These three come from `python -m kiku.training.fitting.commands`.
_BASE_THRESHOLD = 0.05
_HELD_OUT_COST_WEIGHT = 0.54
_MAX_THRESHOLD = -0.45  # above it, other speech is falsely accepted, whatever the takes' variance
_STRICTNESS_STEP = 0.1
_EPSILON = 1e-6

_DEFAULT_HELD_OUT_COST = -1.2  # the estimate for a single take, which has no leave-one-out cost
_MIN_HELD_OUT_COST = -1.7  # takes with a lower cost are copies, which do not predict new speech
_MAX_HELD_OUT_COST = 0.2  # one bad take must not make the command accept everything


def compute_threshold(held_out_costs: list[float], strictness: int) -> float:
    """Return the maximum match cost that is accepted as the command."""
    threshold = _BASE_THRESHOLD + _HELD_OUT_COST_WEIGHT * compute_clipped_mean(held_out_costs)
    return min(threshold, _MAX_THRESHOLD) - _STRICTNESS_STEP * strictness


def compute_match_cost(features: Features, means: Features) -> float:
    distances = compute_squared_distances(features, means)
    if (path := find_dtw_path(distances)) is None:
        return np.inf
    residuals = distances[path.utterance_frames, path.template_frames]
    width = min(_SYLLABLE_FRAMES, len(residuals))
    worst = np.convolve(residuals, np.ones(width) / width, "valid").max()
    residual_variance = residuals.mean() ** (1 - _WORST_WINDOW_WEIGHT) * worst**_WORST_WINDOW_WEIGHT
    inner = slice(MARGIN_FRAMES - 1, 1 - MARGIN_FRAMES)
    total_variance = features[path.utterance_frames[inner]].var(0).sum()
    total_variance += means[path.template_frames[inner]].var(0).sum()
    return float(np.log((residual_variance + _EPSILON) / (total_variance + _EPSILON)))


def compute_held_out_costs(take_features: list[Features], assigned: Features) -> list[float]:
    """Return each take's leave-one-out cost. `assigned` is shaped (takes, frames, features)."""
    if len(take_features) < 2:
        return []
    total = assigned.sum(0)
    return [
        compute_match_cost(features, (total - take_frames) / (len(take_features) - 1))
        for features, take_frames in zip(take_features, assigned, strict=True)
    ]


def compute_clipped_mean(held_out_costs: list[float]) -> float:
    if not held_out_costs:
        return _DEFAULT_HELD_OUT_COST
    return float(np.clip(held_out_costs, _MIN_HELD_OUT_COST, _MAX_HELD_OUT_COST).mean())
