"""Log-mel features: streaming for Parakeet, and batch for Whisper."""

import functools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kiku.dsp.resampling import SAMPLE_RATE, Samples

HOP_SAMPLES = 160
_WINDOW_SAMPLES = 400
MEL_BAND_COUNT = 128
"""The number of mel bands in Parakeet's features."""
_FFT_SAMPLES = 512
_PRE_EMPHASIS = np.float32(0.97)
_POWER_FLOOR = np.float32(2.0**-24)
_DEVIATION_FLOOR = 1e-5
_BLOCK_FRAMES = 256  # frames in each FFT batch, which bounds the memory for spectra
_DYNAMIC_RANGE_BELS = 8.0


@functools.cache
def _build_mel_filters(band_count: int, fft_samples: int) -> NDArray[np.float32]:
    """Return equal-area triangular filters on the Slaney scale: linear to 1 kHz, then log."""
    step = np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(SAMPLE_RATE / 2000) / step, band_count + 2)
    edges = np.where(mels < 15, mels * 1000 / 15, 1000 * np.exp(step * (mels - 15)))[:, None]
    bins = np.fft.rfftfreq(fft_samples, 1 / SAMPLE_RATE)
    low, peak, high = edges[:-2], edges[1:-1], edges[2:]
    triangles = np.minimum((bins - low) / (peak - low), (high - bins) / (high - peak))
    return np.asarray(np.maximum(triangles, 0) * 2 / (high - low), np.float32)


@functools.cache
def _build_sparse_filters(band_count: int, fft_samples: int) -> tuple[NDArray[Any], ...]:
    """Return the nonzero bins and weights of all filters, and each filter's offset in them."""
    filters = _build_mel_filters(band_count, fft_samples)
    bands, bins = np.nonzero(filters)
    return bins, filters[bands, bins], np.searchsorted(bands, np.arange(band_count))


def _compute_band_powers(
    windowed: Samples, band_count: int, fft_samples: int
) -> NDArray[np.float32]:
    """Return powers shaped (frames, bands). Avoids `@`, which would start the BLAS threads."""
    spectrum = np.fft.rfft(windowed, fft_samples)
    bins, weights, starts = _build_sparse_filters(band_count, fft_samples)
    power = np.square(spectrum.real) + np.square(spectrum.imag)
    return np.asarray(np.add.reduceat(power[:, bins] * weights, starts, axis=1), np.float32)


class LogMelStream:
    """Streams Parakeet's unnormalized features. The output does not depend on the chunk sizes.

    Frame t is centred on sample 160 t, and is emitted once the next 200 samples have been fed.
    """

    def __init__(self) -> None:
        self._window = np.hanning(_WINDOW_SAMPLES).astype(np.float32)
        self._last_sample = np.zeros(1, np.float32)
        self._emphasised = np.zeros(_WINDOW_SAMPLES // 2, np.float32)

    def feed_samples(self, samples: Samples) -> NDArray[np.float32]:
        """Return the frames that `samples` completes, shaped (frames, 128)."""
        joined = np.concatenate([self._last_sample, samples], dtype=np.float32)
        self._last_sample = joined[-1:].copy()
        return self._compute_frames(joined[1:] - _PRE_EMPHASIS * joined[:-1])

    def flush_frames(self) -> NDArray[np.float32]:
        """Return the last frame, if any, so that there is one for each complete hop."""
        return self._compute_frames(np.zeros(_WINDOW_SAMPLES // 2 - HOP_SAMPLES, np.float32))

    def _compute_frames(self, emphasised: Samples) -> NDArray[np.float32]:
        samples = np.concatenate([self._emphasised, emphasised])
        frame_count = max((len(samples) - _WINDOW_SAMPLES) // HOP_SAMPLES + 1, 0)
        self._emphasised = samples[frame_count * HOP_SAMPLES :].copy()
        frames = np.empty((frame_count, MEL_BAND_COUNT), np.float32)
        for first in range(0, frame_count, _BLOCK_FRAMES):
            windows = sliding_window_view(samples, _WINDOW_SAMPLES)[::HOP_SAMPLES]
            block = slice(first, first + _BLOCK_FRAMES)
            frames[block] = _compute_band_powers(
                windows[block] * self._window, MEL_BAND_COUNT, _FFT_SAMPLES
            )
        return np.asarray(np.log(frames + _POWER_FLOOR))


def compute_log_mel(samples: Samples) -> NDArray[np.float32]:
    """Return all the frames that a `LogMelStream` emits for `samples`."""
    stream = LogMelStream()
    return np.concatenate([stream.feed_samples(samples), stream.flush_frames()])


def normalize_features(frames: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return `frames` with zero mean and unit variance in each band."""
    if len(frames) < 2:
        return np.zeros_like(frames)
    centred = frames - frames.mean(axis=0, dtype=np.float64)
    deviation = np.sqrt(np.square(centred).sum(axis=0) / (len(frames) - 1))
    return np.asarray(centred / (deviation + _DEVIATION_FLOOR), np.float32)


def compute_whisper_log_mel(
    samples: Samples, padded_length: int, band_count: int = 80
) -> NDArray[np.float32]:
    """Return Whisper's features, shaped (mels, frames), zero-padded to `padded_length` samples."""
    half = _WINDOW_SAMPLES // 2
    padded = np.pad(np.pad(samples, (0, _WINDOW_SAMPLES)), (half, 0), mode="reflect")
    frames = sliding_window_view(padded, _WINDOW_SAMPLES)[::HOP_SAMPLES]
    frames = frames[: padded_length // HOP_SAMPLES]
    windowed = frames * np.hanning(_WINDOW_SAMPLES + 1)[:-1].astype(np.float32)
    power = np.zeros((band_count, padded_length // HOP_SAMPLES), np.float32)
    power[:, : len(frames)] = _compute_band_powers(windowed, band_count, _WINDOW_SAMPLES).T
    bels = np.log10(np.maximum(power, 1e-10))
    return np.asarray((np.maximum(bels, bels.max() - _DYNAMIC_RANGE_BELS) + 4) / 4, np.float32)
