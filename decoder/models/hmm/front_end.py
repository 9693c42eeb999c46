"""Converts log-mel frames to GMM features, identically in training and decoding.

The mean is subtracted from the log-mel spectrum before any band's DCT, so one mean serves every
band split. It covers only speech frames, so it does not depend on the amount of silence.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.viterbi.mixtures import FEATURE_DIM
from kiku.dsp.cepstra import (
    SILENT_LOG_POWER,
    Bands,
    Features,
    append_deltas,
    compute_static_cepstra,
)

_SMOOTHING_FRAMES = 9
_MAX_DYNAMIC_RANGE = 9.0  # 39 dB; all levels are natural logs of power
_MIN_DYNAMIC_RANGE = 1.0  # a smaller dynamic range is stationary noise
_SPEECH_FRACTION = 0.5
_SILENCE_FRACTION = 0.2
_FLOOR = np.float32(-7.0)  # makes digital silence resemble low background noise
_PRIOR_FRAMES = 10.0
_MEAN_WINDOW_FRAMES = 300.0  # speech frames; more would adapt slowly to a new speaker


class FrameMasks(NamedTuple):
    """Boolean masks over frames."""

    speech: NDArray[np.bool_]
    silence: NDArray[np.bool_]


def classify_frames(mels: Features) -> FrameMasks:
    """Return the frames that are clearly speech and clearly silence, by their relative energy."""
    level = mels.mean(1)
    is_digital_silence = _smooth_frames(level < SILENT_LOG_POWER + 0.1) > 0
    if is_digital_silence.all():
        return FrameMasks(~is_digital_silence, is_digital_silence)
    smoothed = _smooth_frames(level)
    peak = smoothed[~is_digital_silence].max()
    dynamic_range = min(peak - smoothed[~is_digital_silence].min(), _MAX_DYNAMIC_RANGE)
    below_peak = (peak - smoothed) / max(dynamic_range, _MIN_DYNAMIC_RANGE)
    if dynamic_range < _MIN_DYNAMIC_RANGE:
        return FrameMasks(np.zeros_like(is_digital_silence), np.ones_like(is_digital_silence))
    silence = _smooth_frames(below_peak < 1 - _SILENCE_FRACTION) == 0
    return FrameMasks(below_peak < 1 - _SPEECH_FRACTION, silence)


def _smooth_frames(values: NDArray[np.float32] | NDArray[np.bool_]) -> NDArray[np.float64]:
    if not len(values):
        return np.zeros(0)
    radius = _SMOOTHING_FRAMES // 2
    padded = np.empty(len(values) + 2 * radius)
    padded[:radius], padded[radius:-radius], padded[-radius:] = values[0], values, values[-1]
    return np.convolve(padded, np.full(_SMOOTHING_FRAMES, 1 / _SMOOTHING_FRAMES), "valid")


class SpeechMean(NamedTuple):
    """The running mean of a stream's log-mel spectrum over speech frames."""

    mean: NDArray[np.float32]
    frame_count: float = 0.0
    """0 for the training mean, which is a prior on the spectrum's shape but not on its level."""

    def add_frames(self, speech: Features) -> SpeechMean:
        if not len(speech):
            return self
        observed_mean = speech.mean(0)
        weight, prior_mean = min(self.frame_count, _MEAN_WINDOW_FRAMES), self.mean
        if not weight:
            weight, prior_mean = _PRIOR_FRAMES, prior_mean + (observed_mean - prior_mean).mean()
        total = weight + len(speech)
        return SpeechMean(
            prior_mean + (observed_mean - prior_mean) * np.float32(len(speech) / total), total
        )


def compute_features(mels: Features, mean: NDArray[np.float32], bands: Bands) -> Features:
    """Return mean-normalized cepstra with their deltas, shaped (frames, FEATURE_DIM)."""
    padded = np.zeros((len(mels), FEATURE_DIM), np.float32)
    floored = np.log(np.exp(mels - mean) + np.exp(_FLOOR))
    padded[:, : 3 * bands.static_feature_count] = append_deltas(
        compute_static_cepstra(floored, bands)
    )
    return padded


def build_band_masks(bands: Bands) -> NDArray[np.bool_]:
    """Return the mask of each band's features, shaped (bands, FEATURE_DIM)."""
    masks = np.zeros((bands.count, FEATURE_DIM), bool)
    for mask, columns in zip(masks, bands.static_columns, strict=True):
        mask[np.add.outer(np.arange(3) * bands.static_feature_count, columns)] = True
    return masks
