"""Finds the speech in an utterance, and computes features robust to gain and microphone."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.cepstra import (
    FILTER_COUNT,
    SILENT_LOG_POWER,
    Bands,
    Features,
    append_deltas,
    compute_log_mels,
    compute_static_cepstra,
)
from kiku.dsp.resampling import Samples

NARROWBAND_FILTER_COUNT = 23
"""The mel filters below 4 kHz. Using no others makes 8 kHz and 16 kHz takes comparable."""
MARGIN_FRAMES = 4
"""Silence padded at each end, to which the other sequence's free endpoints can align."""

_PEAK_FRAMES = 5
_ENDPOINT_DB = 25.0  # speech starts and ends this far below its peak
_FLOOR_DB = 33.0  # detail further below the peak is background noise
_GAP_FRAMES = 10
_MIN_ENERGY_FRACTION = 0.03  # of the energy; an isolated burst with less is a click or a breath
_NOISE_FRAMES = 25
_MIN_FRAMES_FOR_NOISE = 70  # a shorter clip is tightly trimmed, so its lowest frames are speech
_MAX_NOISE_POWER_RATIO = 8.0
_OVERSUBTRACTION_FACTOR = 1.5  # times the noise mean, which a frame's noise often exceeds
_MIN_FILTER_SNR = 6.0  # times the noise in one filter
_LEVEL_WEIGHT = 0.7
_LIFTER_POWER = 0.4
_DELTA_WEIGHT = 2.5


class Spectrogram(NamedTuple):
    """Mel filter powers, relative to the frames of highest energy."""

    power: Features
    """Shaped (frames, filters), after spectral subtraction."""
    noise: Features
    """Shaped (filters,)."""
    bursts: list[range]
    """The frame ranges that contain speech. There is at least one."""

    def trim_to_speech(self) -> Features:
        trimmed = self.power[self.bursts[0].start : self.bursts[-1].stop]
        return np.pad(trimmed, ((MARGIN_FRAMES, MARGIN_FRAMES), (0, 0)))


def analyze_speech(
    samples: Samples, min_energy_fraction: float = _MIN_ENERGY_FRACTION
) -> Spectrogram | None:
    """Return the denoised spectrogram and its speech bursts; None if nothing exceeds the noise."""
    peak_amplitude = float(np.abs(samples).max(initial=0))
    if not 1e-20 < peak_amplitude < np.inf:
        return None
    mel_power = np.exp(
        compute_log_mels(samples / np.float32(peak_amplitude))[:, :NARROWBAND_FILTER_COUNT]
    )
    noise = _estimate_noise(mel_power)
    excess_energy = np.maximum(mel_power - _MIN_FILTER_SNR * noise - _get_silence_power(), 0).sum(1)
    if len(mel_power) < _PEAK_FRAMES or excess_energy.max() <= noise.sum():
        return None
    power = np.maximum(mel_power - _OVERSUBTRACTION_FACTOR * noise, 0)
    peak = np.sort(power.sum(1))[-_PEAK_FRAMES:].mean()
    endpoint_threshold = min(
        peak * 10 ** (-_ENDPOINT_DB / 10) + 2 * noise.sum(), excess_energy.max() / 4
    )
    frames = np.flatnonzero(excess_energy > endpoint_threshold)
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > _GAP_FRAMES) + 1)
    energies = [excess_energy[run].sum() for run in runs]
    min_energy = min(min_energy_fraction * sum(energies), max(energies))
    bursts = [
        range(r[0], r[-1] + 1) for r, e in zip(runs, energies, strict=True) if e >= min_energy
    ]
    return Spectrogram(power / peak, noise / peak, bursts)


def _get_silence_power() -> np.float32:
    return np.float32(2 * np.exp(SILENT_LOG_POWER))


def _estimate_noise(mel_power: Features) -> Features:
    mel_power = mel_power[
        mel_power.sum(1) > NARROWBAND_FILTER_COUNT * _get_silence_power()
    ]  # digital silence carries no noise estimate
    if len(mel_power) >= _MIN_FRAMES_FOR_NOISE:
        levels = mel_power.sum(1)
        lowest_levels = np.sort(levels)[:_NOISE_FRAMES]
        if lowest_levels[-1] < _MAX_NOISE_POWER_RATIO * lowest_levels[2]:
            return np.asarray(mel_power[levels <= 2 * np.median(lowest_levels)].mean(0))
    return np.zeros(NARROWBAND_FILTER_COUNT, np.float32)


def compute_log_spectra(speech: Features, noise: Features) -> Features:
    """Return log spectra with a floor and `noise` added, which mask both sides equally."""
    return np.asarray(
        np.log(speech + noise + np.float32(10 ** (-_FLOOR_DB / 10) / NARROWBAND_FILTER_COUNT))
    )


def compute_template_features(spectra: Features, bands: Bands) -> Features:
    """Return cepstra and their Δ, weighted for use with the Euclidean distance."""
    lower_indices, fraction = _build_filter_interpolation()
    interpolated = (
        spectra[:, lower_indices] * (1 - fraction) + spectra[:, lower_indices + 1] * fraction
    )
    static = compute_static_cepstra(interpolated, bands)
    loudness = np.exp(spectra).sum(1) ** 0.25
    static -= np.einsum("f,fd->d", loudness / loudness.sum(), static)
    static *= _build_lifter(bands)
    features = append_deltas(static)[:, : 2 * bands.static_feature_count].copy()
    features[:, bands.static_feature_count :] *= _DELTA_WEIGHT
    return features


@functools.cache
def _build_filter_interpolation() -> tuple[NDArray[np.int64], Features]:
    """Return the indices and weights that interpolate the narrowband filters to a full bank."""
    positions = np.linspace(0, NARROWBAND_FILTER_COUNT - 1, FILTER_COUNT)
    lower_indices = np.minimum(positions.astype(np.int64), NARROWBAND_FILTER_COUNT - 2)
    return lower_indices, (positions - lower_indices).astype(np.float32)


@functools.cache
def _build_lifter(bands: Bands) -> Features:
    """Return the lifter: the higher cepstra have less variance but are as discriminative."""
    weights = np.zeros(bands.static_feature_count, np.float32)
    for columns in bands.static_columns:
        weights[columns] = (np.arange(len(columns)) * bands.count / 4) ** _LIFTER_POWER
        weights[columns[0]] = _LEVEL_WEIGHT
    return weights
