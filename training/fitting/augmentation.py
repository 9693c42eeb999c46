"""Simulated microphones, rooms and telephone lines for training audio."""

from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy.signal import fftconvolve

from kiku.dsp.resampling import SAMPLE_RATE, Samples

_FILTER_DELAY = 128  # samples


def draw_impulse_response(
    rng: np.random.Generator, is_telephone: bool, room_response: Samples | None
) -> Samples:
    """Return a random microphone's response, convolved with the first 0.5 s of `room_response`
    if given."""
    frequencies_hz = np.linspace(0, SAMPLE_RATE / 2, _FILTER_DELAY + 1)
    knots = [0, 200, 500, 1000, 2000, 4000, 8000]
    gains = 10 ** (
        (np.interp(frequencies_hz, knots, rng.normal(0, 3, len(knots))) + rng.normal(0, 4)) / 20
    )
    if is_telephone:
        gains *= np.clip(frequencies_hz / rng.uniform(80, 350), 0, 1) ** 3
    response: NDArray[np.floating[Any]] = np.roll(np.fft.irfft(gains), _FILTER_DELAY)
    response *= np.hanning(len(response))
    if room_response is not None:
        early = room_response[np.abs(room_response).argmax() :][: SAMPLE_RATE // 2]
        echoes = early / np.linalg.norm(early) * rng.uniform(0.3, 1.5)
        echoes[0] += 1
        response = np.convolve(response, echoes / np.linalg.norm(echoes))
    return response.astype(np.float32)


def apply_impulse_response(samples: Samples, response: Samples) -> Samples:
    """Filter by a result of `draw_impulse_response`, keeping the length and the timing."""
    return np.asarray(fftconvolve(samples, response)[_FILTER_DELAY:][: len(samples)])


def simulate_telephone(samples: Samples) -> Samples:
    """Resample to 8 kHz, quantize to 8-bit μ-law, and resample back."""
    narrow = np.clip(soxr.resample(samples, SAMPLE_RATE, 8000), -1, 1)
    steps = np.rint(127 * np.log1p(255 * np.abs(narrow)) / np.log(256))
    return np.asarray(
        soxr.resample(np.sign(narrow) * (256 ** (steps / 127) - 1) / 255, 8000, SAMPLE_RATE)
    )
