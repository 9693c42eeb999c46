"""Aligns each frame of a template with one frame of every take."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.custom.commands.dtw import find_dtw_path
from kiku.dsp.cepstra import Features

FrameIndices = NDArray[np.int64]


def assign_frames(take_features: Sequence[Features], assignment: str) -> list[FrameIndices]:
    """Return each take's frame indices, aligned to the take of median length."""
    reference = sorted(take_features, key=len)[len(take_features) // 2]
    assign = _assign_by_dtw if assignment == "dp" else _assign_linearly
    return [assign(features, reference) for features in take_features]


def _assign_linearly(features: Features, reference: Features) -> FrameIndices:
    return np.rint(np.linspace(0, len(features) - 1, len(reference))).astype(np.int64)


def _assign_by_dtw(features: Features, reference: Features) -> FrameIndices:
    """Align by DTW on the L1 distance of the Δ features, the second half of each frame."""
    half = features.shape[1] // 2
    path = find_dtw_path(np.abs(features[:, None, half:] - reference[:, half:]).sum(2))
    if path is None:
        return _assign_linearly(features, reference)
    sums = np.bincount(path.template_frames, path.utterance_frames)
    return np.asarray(np.rint(sums / np.bincount(path.template_frames)), np.int64)
