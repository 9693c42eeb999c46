"""MFCCs over the full band, or over two or three sub-bands with a DCT each.

After Okawa and Shirai (2002): noise in one sub-band then corrupts only that band's features.
"""

import functools
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kiku.dsp.resampling import SAMPLE_RATE, Samples

Features = NDArray[np.float32]
"""Shaped (frames, dimensions)."""

HOP_SAMPLES = 160
FILTER_COUNT = 31
MAX_BAND_COUNT = 3
DELTA_CONTEXT_FRAMES = 4
"""The frames of context that ΔΔ needs on each side."""
SILENT_LOG_POWER = -16.0
"""The floor of each filter's log power, near the 16-bit quantization noise."""

_WINDOW_SAMPLES = 400
_PADDING_SAMPLES = (_WINDOW_SAMPLES - HOP_SAMPLES) // 2
_FFT_SIZE = 512
_CEPSTRUM_COUNT = 12
_MIN_FILTERS_PER_BAND = 4
_PRE_EMPHASIS = 0.97
# The paper's scale: steps of 100 Hz up to 1 kHz, and of 10 % above.
_EDGES_HZ = np.minimum(
    np.r_[0:1000:100, 1000 * 1.1 ** np.arange(FILTER_COUNT - 8)], SAMPLE_RATE / 2
)
# Hann, since Hamming's slow sidelobe decay would leak a high-energy band into the others.
_WINDOW = np.hanning(_WINDOW_SAMPLES).astype(np.float32)


@dataclass(frozen=True)
class Bands:
    """A partition of the mel filters into sub-bands. Each yields its log power, then cepstra."""

    splits: tuple[int, ...] = ()
    """The index of the first filter of each band except the lowest."""

    def __post_init__(self) -> None:
        if self.count > MAX_BAND_COUNT:
            raise ValueError(f"there can be at most {MAX_BAND_COUNT} bands, not {self.count}")
        if min(high - low for low, high in self.filters) < _MIN_FILTERS_PER_BAND:
            min_hz, max_hz = _EDGES_HZ[
                [_MIN_FILTERS_PER_BAND, FILTER_COUNT - _MIN_FILTERS_PER_BAND]
            ]
            raise ValueError(
                f"splits must rise from {min_hz:.0f} to {max_hz:.0f} Hz, "
                f"and each band needs {_MIN_FILTERS_PER_BAND} mel filters"
            )

    @classmethod
    def split_evenly(cls, count: int) -> Self:
        """Return `count` bands of equal width on the mel scale."""
        if not 1 <= count <= MAX_BAND_COUNT:
            raise ValueError(f"there can be 1 to {MAX_BAND_COUNT} bands, not {count}")
        return cls(tuple(-(-FILTER_COUNT * band // count) for band in range(1, count)))

    @classmethod
    def split_at_frequencies(cls, *splits_hz: float) -> Self:
        """Split at the filter centre nearest to each frequency, which joins the lower band."""
        return cls(tuple(int(np.abs(_EDGES_HZ - hz).argmin()) for hz in splits_hz))

    @property
    def count(self) -> int:
        return len(self.splits) + 1

    @property
    def splits_hz(self) -> tuple[int, ...]:
        return tuple(round(_EDGES_HZ[split]) for split in self.splits)

    @property
    def filters(self) -> list[tuple[int, int]]:
        return list(pairwise((0, *self.splits, FILTER_COUNT)))

    @property
    def static_feature_count(self) -> int:
        return _CEPSTRUM_COUNT + self.count

    @property
    def static_columns(self) -> list[range]:
        """Each band's columns in the static features, allocated in proportion to its width."""
        edges = (0, *self.splits, FILTER_COUNT)
        starts = [
            round(_CEPSTRUM_COUNT * edge / FILTER_COUNT) + band for band, edge in enumerate(edges)
        ]
        return [range(start, end) for start, end in pairwise(starts)]


FULL_BAND = Bands()


@functools.cache
def _build_mel_filters() -> Features:
    """Return the filter bank, shaped (bins, filters), multiplied by the pre-emphasis response."""
    bins = np.fft.rfftfreq(_FFT_SIZE, 1 / SAMPLE_RATE)[:, None]
    low, peak, high = _EDGES_HZ[:-2], _EDGES_HZ[1:-1], _EDGES_HZ[2:]
    triangles = np.maximum(
        np.minimum((bins - low) / (peak - low), (high - bins) / (high - peak)), 0
    )
    emphasis = np.abs(1 - _PRE_EMPHASIS * np.exp(-2j * np.pi * bins / SAMPLE_RATE)) ** 2
    return np.asarray(triangles * emphasis, np.float32)


@functools.cache
def _build_dct_matrix(bands: Bands) -> Features:
    """Return the DCT, shaped (filters, static features), with zeros in the log power columns."""
    from scipy.fft import dct  # Imported lazily, since only cepstra need scipy.

    matrix = np.zeros((FILTER_COUNT, bands.static_feature_count), np.float32)
    for (low, high), columns in zip(bands.filters, bands.static_columns, strict=True):
        matrix[low:high, columns[1:]] = dct(np.eye(high - low), norm="ortho")[:, 1 : len(columns)]
    return matrix


def _multiply_matrices(left: Features, right: Features) -> Features:
    # `@` would start the BLAS thread pool, whose threads then busy-wait.
    return np.asarray(np.einsum("fi,io->fo", left, right))


def _filter_frames(padded: Samples) -> Features:
    if len(padded) < _WINDOW_SAMPLES:
        return np.zeros((0, FILTER_COUNT), np.float32)
    frames = sliding_window_view(padded, _WINDOW_SAMPLES)[::HOP_SAMPLES]
    spectrum = np.fft.rfft((frames - frames.mean(1, keepdims=True)) * _WINDOW, _FFT_SIZE)
    power = _multiply_matrices(
        np.asarray(spectrum.real**2 + spectrum.imag**2, np.float32), _build_mel_filters()
    )
    return np.asarray(np.log(power + np.float32(np.exp(SILENT_LOG_POWER))))


class MelStream:
    """Streaming `compute_log_mels`. The output does not depend on the chunk sizes."""

    def __init__(self) -> None:
        self._pending: Samples | None = None

    def feed_samples(self, samples: Samples) -> Features:
        if not len(samples):
            return np.zeros((0, FILTER_COUNT), np.float32)
        if self._pending is None:
            self._pending = np.full(_PADDING_SAMPLES, samples[0], np.float32)
        pending = np.concatenate([self._pending, samples], dtype=np.float32)
        frames = _filter_frames(pending)
        self._pending = pending[len(frames) * HOP_SAMPLES :]
        return frames

    def peek_last_frame(self) -> Features:
        """Return the last frame, if any, as if the audio ended here. The state is unchanged."""
        if self._pending is None:
            return np.zeros((0, FILTER_COUNT), np.float32)
        return _filter_frames(np.pad(self._pending, (0, _PADDING_SAMPLES), mode="edge"))


def compute_log_mels(samples: Samples) -> Features:
    """Return one frame for each complete hop of `HOP_SAMPLES`, centred on the hop."""
    stream = MelStream()
    return np.concatenate([stream.feed_samples(samples), stream.peek_last_frame()])


def compute_static_cepstra(mels: Features, bands: Bands) -> Features:
    static = _multiply_matrices(mels, _build_dct_matrix(bands))
    power = np.exp(mels)
    for (low, high), columns in zip(bands.filters, bands.static_columns, strict=True):
        static[:, columns[0]] = np.log(power[:, low:high].sum(1))
    return static


def _compute_deltas(features: Features) -> Features:
    padded = np.concatenate([features[:1], features[:1], features, features[-1:], features[-1:]])
    return np.asarray((padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])) / 10)


def append_deltas(static: Features) -> Features:
    """Return static, Δ and ΔΔ features. A frame is final after `DELTA_CONTEXT_FRAMES` more."""
    deltas = _compute_deltas(static)
    return np.concatenate([static, deltas, _compute_deltas(deltas)], axis=1)


def compute_cepstra(samples: Samples, bands: Bands = FULL_BAND) -> Features:
    """Return the static features of a recording, without cepstral mean normalization."""
    return compute_static_cepstra(compute_log_mels(samples), bands)
