"""Detects the sample encoding of headerless telephone audio, by minimum description length.

Speech is predictable only when it is decoded correctly. So each candidate encoding is scored by
the bits per input byte that a linear predictor's residual needs, and the lowest score wins.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kiku.dsp.pcm import ENCODINGS

COMPRESSED = "compressed"
"""The result for a codec such as G.722, GSM or Opus, whose bytes no candidate predicts."""

_CANDIDATES = ("s16le", "mulaw", "alaw")
_MIN_PROBE_BYTES = 4000
_PREDICTOR_ORDER = 8
_BLOCK_SAMPLES = 80
_MIN_MARGIN_BITS = 0.8
"""Over the second-best candidate. G.722 reaches 0.55, and speech in G.711 has a median of 2.5."""
_MAX_PCM_BITS = 7.2
"""Speech that is not clipped needs at most 7 bits per byte, and compressed audio about 8."""
_MAX_CLIPPED_FRACTION = 0.05
"""Of the samples, within 2 % of the peak. Uniformly random bytes have 2 %."""


def detect_encoding(data: bytes) -> str | None:
    """Return "s16le", "mulaw", "alaw" or `COMPRESSED`; None if `data` is inconclusive."""
    if len(data) < _MIN_PROBE_BYTES:
        return None
    data = data[: len(data) // 2 * 2]
    (best_bits, encoding), (second_bits, _), _ = sorted(
        (_estimate_bits_per_byte(data, candidate), candidate) for candidate in _CANDIDATES
    )
    if best_bits <= _MAX_PCM_BITS:
        return encoding if second_bits - best_bits >= _MIN_MARGIN_BITS else None
    magnitudes = np.abs(ENCODINGS["s16le"].decode(data))
    is_clipped = np.mean(magnitudes > 0.98 * magnitudes.max()) > _MAX_CLIPPED_FRACTION
    return "s16le" if is_clipped else COMPRESSED


def _estimate_bits_per_byte(data: bytes, encoding_name: str) -> float:
    """Return the residual's entropy, modelled as Laplacian with one scale for each block."""
    encoding = ENCODINGS[encoding_name]
    samples = encoding.decode(data).astype(np.float64)
    if encoding.sample_bytes == 1:
        levels = np.unique(encoding.decode(bytes(range(256))))
        quantization_steps = np.interp(samples, levels, np.gradient(levels))
    else:
        quantization_steps = np.full_like(samples, 2.0**-15)
    windows = sliding_window_view(samples, _PREDICTOR_ORDER + 1)
    windows = windows[: len(windows) // _BLOCK_SAMPLES * _BLOCK_SAMPLES]
    history, targets = windows[:, :-1], windows[:, -1]
    coefficients = np.linalg.lstsq(history.T @ history, history.T @ targets)[0]
    residuals = np.abs(targets - history @ coefficients).reshape(-1, _BLOCK_SAMPLES)
    steps = quantization_steps[_PREDICTOR_ORDER:][: residuals.size].reshape(residuals.shape)
    bits = np.log2(1 + 2 * np.e * residuals.mean(axis=1, keepdims=True) / steps)
    return float(bits.mean()) / encoding.sample_bytes
