"""Estimates word spans from energy alone, because running Whisper for them costs too much."""

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.resampling import SAMPLE_RATE, Samples

_FRAME_SAMPLES = SAMPLE_RATE // 25
_MIN_RANGE_DB = 10.0  # a smaller dynamic range contains no speech
_MAX_RANGE_DB = 50.0  # otherwise digital silence would put every noise above the threshold


def compute_frame_levels(samples: Samples, frame_samples: int) -> NDArray[np.float64]:
    """Return the energy of each complete frame, in decibels."""
    frames = samples[: len(samples) // frame_samples * frame_samples].reshape(-1, frame_samples)
    return np.asarray(10 * np.log10(frames.var(axis=1, dtype=np.float64) + 1e-20))


def find_energy_spans(samples: Samples) -> list[tuple[int, int]]:
    """Return the start and end sample of each span nearer the peak than the floor."""
    if not len(levels := compute_frame_levels(samples, _FRAME_SAMPLES)):
        return []
    range_db = min(levels.max() - np.percentile(levels, 5), _MAX_RANGE_DB)
    if range_db < _MIN_RANGE_DB:
        return []
    is_above_threshold = np.pad(levels > levels.max() - range_db / 2, 1)
    boundaries = (np.flatnonzero(np.diff(is_above_threshold)) * _FRAME_SAMPLES).tolist()
    return list(zip(boundaries[::2], boundaries[1::2], strict=True))
