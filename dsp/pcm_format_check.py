"""Heuristics that detect a wrong encoding or sample rate for headerless audio."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kiku.dsp.resampling import Samples

NARROWBAND_RATE = 8000
_WINDOW_SAMPLES, _HOP_SAMPLES = 512, 160
_PITCH_LAGS = slice(20, 220)
"""From 400 Hz down to 36 Hz, which is a low pitch at half speed."""
_BAND_EDGES = np.geomspace(12, 218, 9).astype(int)
"""FFT bin indices, from 190 Hz to 3,400 Hz."""
_MIN_DURATION_S = 1.0
_SLOWED_SPEED_SCORE = 14.34
"""2 % of the training sets' utterances at their true speed score lower. Half speed costs 3."""


def is_float32_pcm(data: bytes) -> bool:
    """Return whether `data` is 32-bit floats rather than 16-bit samples; False for all zeros.

    Pairs of 16-bit samples read as floats of every magnitude, mostly tiny or NaN.
    """
    words = np.frombuffer(data, "<u4", len(data) // 4)
    exponents = (words[words != 0] >> 23 & 0xFF).astype(int) - 127
    return len(exponents) > 0 and bool(np.mean((exponents > -32) & (exponents < 16)) > 0.98)


def is_slowed_speech(speech: Samples) -> bool:
    """Return whether `speech`, read at 8 kHz, was probably recorded at 16 kHz or more."""
    is_long_enough = len(speech) >= _MIN_DURATION_S * NARROWBAND_RATE
    return is_long_enough and compute_speed_score(speech) < _SLOWED_SPEED_SCORE


def compute_speed_score(speech: Samples) -> float:
    """Return log2(pitch * spectral centroid * tempo**2) of `speech`, read at 8 kHz.

    Half speed halves all three. Each alone varies as much between speakers, hence the product.
    """
    frames = sliding_window_view(speech, _WINDOW_SAMPLES)[::_HOP_SAMPLES]
    frames = (frames - frames.mean(axis=1, keepdims=True)) * np.hanning(_WINDOW_SAMPLES)
    spectra = np.abs(np.fft.rfft(frames)) + 1e-9
    energies = np.square(spectra).sum(axis=1)
    peak = np.quantile(energies, 0.95)
    is_high_energy = energies > peak / 30
    high_energy_spectra = spectra[is_high_energy]

    cepstra = np.fft.irfft(
        np.log(high_energy_spectra + 0.01 * high_energy_spectra.max(axis=1, keepdims=True))
    )[:, _PITCH_LAGS]
    is_voiced = cepstra.max(axis=1) >= np.median(cepstra.max(axis=1))
    pitch_hz = NARROWBAND_RATE / np.median(cepstra.argmax(axis=1)[is_voiced] + _PITCH_LAGS.start)
    centroid_hz = np.median(
        high_energy_spectra
        @ np.fft.rfftfreq(_WINDOW_SAMPLES, 1 / NARROWBAND_RATE)
        / high_energy_spectra.sum(axis=1)
    )
    bands = np.log(np.add.reduceat(np.square(spectra), _BAND_EDGES, axis=1)[:, :-1] + 1e-4 * peak)
    tempo = np.abs(np.diff(bands, axis=0))[is_high_energy[1:] | is_high_energy[:-1]].mean()
    return float(np.log2(pitch_hz * centroid_hz * tempo**2 + 1e-9))
