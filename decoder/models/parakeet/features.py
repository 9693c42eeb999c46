"""Computes the encoder's input, and shortens it by pause compression.

The encoder's cost is proportional to its frames. So the mel frames are resampled in time: pauses
keep a third of theirs, and slow speech is sped up to about the pace of fast speech.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.network.subsampling import MELS_PER_FRAME
from kiku.dsp.mel import HOP_SAMPLES, compute_log_mel
from kiku.dsp.moving_window import compute_moving_max, compute_moving_mean
from kiku.dsp.resampling import SAMPLE_RATE, Samples

MEL_S = HOP_SAMPLES / SAMPLE_RATE
MAX_MELS_PER_FRAME = 4 * MELS_PER_FRAME
_NOISY_RANGE_DB = 8.0
_PAUSE_RATES = (_NOISY_RANGE_DB, 16.0), (1.0, 0.35)
"""Ranges of levels in dB, and the pause rate in each. In noise, a low level may be speech."""
_FULL_RATE_LEVEL = 0.4
"""The fraction of the range of levels from which a frame counts as speech."""
_SPEECH_MARGIN_MELS = 6
_TARGET_PACE = 0.78
"""That of fast conversation, which `estimate_pace` measures. Read speech has about 0.7."""
_PACE_PRIOR_MELS = 300
"""With this much speech, half of the estimated speed-up is applied."""


class Features(NamedTuple):
    mel: Floats
    """Not normalized."""
    start_s: float
    levels_db: Floats
    """For each `MEL_S` of the audio, whatever the compression."""
    frame_edges: NDArray[np.intp]
    """The index in `levels_db` at which each encoder frame starts, and then their end."""

    @property
    def frame_times_s(self) -> NDArray[np.float64]:
        return self.start_s + MEL_S * self.frame_edges


def compute_features(samples: Samples, start_s: float = 0.0, start: int = 0) -> Features:
    """Return at least one frame, from the sample `start` on, whose time is `start_s`."""
    lead_count = min(start // HOP_SAMPLES, 2)  # The first windows reach back before `start`.
    samples = samples[start - lead_count * HOP_SAMPLES :]
    missing_count = max((lead_count + 1) * HOP_SAMPLES - len(samples), 0)
    mel = compute_log_mel(np.pad(samples, (0, missing_count)))[lead_count:]
    edges = np.append(np.arange(0, len(mel), MELS_PER_FRAME), len(mel))
    return Features(mel, start_s, 10 * np.log10(np.exp(mel).sum(axis=1)), edges)


def compute_compression_rates(
    features: Features, max_speed: float, is_silent: NDArray[np.bool_] | None = None
) -> NDArray[np.floating]:
    """Return the `rates` of `resample_features`. The mel frames that are `is_silent` get 0, unless
    the others are barely louder: the energy VAD misses speech that is weaker than the noise."""
    mel, levels = features.mel, compute_moving_mean(features.levels_db, 5)
    is_kept = np.ones(len(mel), bool) if is_silent is None else ~is_silent[: len(mel)]
    floor, peak = np.quantile(levels[is_kept], [0.1, 0.9])
    is_kept |= peak - np.quantile(levels, 0.1) < _NOISY_RANGE_DB
    weights = np.clip((levels - floor + 1e-3) / (_FULL_RATE_LEVEL * (peak - floor) + 1e-3), 0, 1)
    weights = compute_moving_max(weights, 2 * _SPEECH_MARGIN_MELS + 1)
    speech_count = np.count_nonzero(is_speech := weights == 1)
    speed_up = np.clip((_TARGET_PACE / estimate_pace(mel, is_speech)) ** 2, 1, max_speed) - 1
    speech_rate = 1 / (1 + speed_up * speech_count / (speech_count + _PACE_PRIOR_MELS))
    pause_rate = min(np.interp(peak - floor, *_PAUSE_RATES), speech_rate)
    return np.asarray((pause_rate + (speech_rate - pause_rate) * weights) * is_kept)


def resample_features(features: Features, rates: NDArray[np.floating]) -> Features:
    """Turn each mel frame of uncompressed `features` into its value in `rates` of a frame."""
    mel = features.mel
    positions, indices = np.append(0, np.cumsum(rates)), np.arange(len(mel) + 1)
    count = max(round(positions[-1]), 1)
    sources = np.interp(np.arange(count) + 0.5, positions, indices) - 0.5
    before, fractions = np.divmod(np.clip(sources, 0, len(mel) - 1), 1)
    first, second = (mel.take(before.astype(int) + step, axis=0, mode="clip") for step in (0, 1))
    edges = np.interp(np.arange(0, count, MELS_PER_FRAME), positions, indices).round()
    return features._replace(
        mel=first + fractions[:, None].astype(np.float32) * (second - first),
        frame_edges=np.append(edges.astype(np.intp), len(mel)),
    )


def estimate_pace(mel: Floats, is_speech: NDArray[np.bool_]) -> float:
    """Return how far the spectrum of speech changes in 60 ms, relative to its change in 200 ms.

    It rises with the speaking rate, and with noise, which so leads to less compression.
    """
    bands = np.log(np.exp(mel[:, :96]).reshape(len(mel), 8, -1).sum(axis=2))
    bands = compute_moving_mean(np.maximum(bands, np.quantile(bands, 0.95, axis=0) - 7), 3)
    short, long = (
        np.abs(bands[lag:] - bands[:-lag])[is_speech[lag:] & is_speech[:-lag]] for lag in (6, 20)
    )
    return float(short.mean() / long.mean()) if short.any() and long.any() else _TARGET_PACE
