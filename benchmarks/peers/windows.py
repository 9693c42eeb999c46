"""Segmentation of long recordings for the Parakeet peers."""

import numpy as np
from numpy.typing import NDArray

MAX_UNSPLIT_S = 40
_MAX_WINDOW_S = 30
# Not imported from kiku, whose imports would add to a peer's start-up time.
SAMPLE_RATE = 16_000
type Samples = NDArray[np.float32]


def split_into_windows(samples: Samples) -> list[Samples]:
    """Split a recording above `MAX_UNSPLIT_S` at pauses, by faster-whisper's Silero VAD."""
    if len(samples) <= MAX_UNSPLIT_S * SAMPLE_RATE:
        return [samples]
    from faster_whisper.vad import VadOptions, get_speech_timestamps

    spans = get_speech_timestamps(samples, VadOptions(max_speech_duration_s=_MAX_WINDOW_S))
    return [samples[span["start"] : span["end"]] for span in spans]
