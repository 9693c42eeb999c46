"""Classifies encoder frames as speech, by a small network on an early layer's output.

`training/fitting/speech_detector.py` fits it.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.network.encoder import MELS_PER_FRAME, Encoder
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.mel import HOP_SAMPLES, compute_log_mel, normalize_features
from kiku.dsp.moving_window import compute_moving_max, compute_moving_mean
from kiku.dsp.resampling import Samples

LAYER = 6
WEIGHTS_PATH = Path(__file__).with_name("speech_detector.npz")
_SMOOTHING_FRAMES = 3
MIN_PEAK_LOG_ODDS = 1.5
"""Per utterance. A lower value accepts more non-speech, and a higher one misses single words."""
_MIN_WINDOW_LOG_ODDS = 1.0
"""For a window of the stream, in which all frames with positive log odds then count as speech."""
_NON_SPEECH_LOG_ODDS = -4.0
"""Below this, a frame is surely not speech. Speech under loud music reaches -2."""


def find_possible_speech(log_odds: Floats) -> NDArray[np.intp]:
    """Return the indices of the frames that may be speech, and of two to each side of them."""
    return np.flatnonzero(compute_moving_max(log_odds, 5) > _NON_SPEECH_LOG_ODDS)


class SpeechDetector:
    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        with np.load(WEIGHTS_PATH) as arrays:
            self._weights = dict(arrays)

    def compute_log_odds(self, layer_output: Floats) -> Floats:
        """Return the smoothed log odds of speech for each frame of the output of `LAYER`."""
        # Not by `@`, which would start the BLAS library's threads.
        hidden = np.einsum("fw,hw->fh", layer_output, self._weights["hidden"])
        hidden = np.maximum(hidden + self._weights["hidden_bias"], 0)
        log_odds = (hidden * self._weights["output"]).sum(axis=1) + self._weights["output_bias"]
        return np.asarray(compute_moving_mean(log_odds, _SMOOTHING_FRAMES, "constant"), np.float32)

    def classify_frames(self, samples: Samples) -> NDArray[np.bool_]:
        """Return whether each VAD frame is speech. It runs the encoder only up to `LAYER`."""
        [output] = self._encoder.compute_layer_outputs(
            normalize_features(compute_log_mel(samples)), [LAYER]
        )
        repeat_count = MELS_PER_FRAME * HOP_SAMPLES // FRAME_SAMPLES
        log_odds = self.compute_log_odds(output)
        is_speech = np.repeat(
            (log_odds > 0) & (log_odds.max() > _MIN_WINDOW_LOG_ODDS), repeat_count
        )
        return is_speech[: len(samples) // FRAME_SAMPLES]
