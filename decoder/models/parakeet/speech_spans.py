"""The spans of speech between which utterances are cut, also where Parakeet has no words."""

import numpy as np

from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.features import MEL_S
from kiku.dsp.moving_window import compute_moving_mean

_LEVEL_WINDOW_MELS = 100


def find_speech_spans(output: EncoderOutput) -> list[tuple[float, float]]:
    """Return the start and end of each run of detected speech that is above its local mean level.

    These replace words in a language that Parakeet lacks, whose tokens skip much of the speech.
    """
    frames, (times, levels) = output.frames, output.unpack_levels()
    is_active = np.repeat(frames["speech_log_odds"] > 0, frames["level_count"])
    is_active &= levels >= compute_moving_mean(levels, _LEVEL_WINDOW_MELS)
    edges = np.flatnonzero(np.diff(is_active, prepend=False, append=False)).reshape(-1, 2)
    return [(float(times[start]), float(times[end - 1] + MEL_S)) for start, end in edges]
