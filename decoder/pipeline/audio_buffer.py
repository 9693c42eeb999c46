"""A stream's recent audio, with the energy VAD's decision on each frame.

Positions are VAD frames from the start of the stream.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.interface import FRAME_S, Segment
from kiku.dsp.energy_vad import FRAME_DECISION, EnergyVad
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.moving_window import compute_moving_max
from kiku.dsp.resampling import Samples


def count_frames(seconds: float) -> int:
    return round(seconds / FRAME_S)


PRE_ROLL, POST_ROLL = count_frames(0.36), count_frames(0.3)
"""The audio that an utterance keeps before and after its speech. A pause is `POST_ROLL` long."""


class AudioBuffer:
    def __init__(self, energy_vad: EnergyVad) -> None:
        self.start = 0
        self._energy_vad = energy_vad
        self._samples = self._remainder = np.zeros(0, np.float32)
        self._decisions = np.zeros(0, FRAME_DECISION)

    @property
    def end(self) -> int:
        return self.start + len(self._decisions)

    def add_samples(self, samples: Samples, keep_from: int, is_last: bool = False) -> None:
        """Append `samples`, and discard the frames before `keep_from`. An incomplete frame waits
        for the next call, or is padded if `is_last`."""
        samples = np.concatenate([self._remainder, samples])
        if is_last and len(samples):
            samples = np.pad(samples, (0, -len(samples) % FRAME_SAMPLES), mode="edge")
        length = len(samples) - len(samples) % FRAME_SAMPLES
        self._remainder = samples[length:].copy()
        samples, decisions = self._energy_vad.classify_frames(samples[:length])
        dropped = max(keep_from - self.start, 0)
        self.start += dropped
        self._samples = np.concatenate([self._samples[dropped * FRAME_SAMPLES :], samples])
        self._decisions = np.concatenate([self._decisions[dropped:], decisions])

    def get_samples(self, start: int, end: int) -> Samples:
        start, end = ((index - self.start) * FRAME_SAMPLES for index in (start, end))
        return self._samples[start:end]

    def get_decisions(self, start: int, end: int) -> NDArray[Any]:
        return self._decisions[start - self.start : end - self.start]

    def create_segment(
        self, start: int, end: int, sound_margin: int = count_frames(0.2)
    ) -> Segment:
        """Its frames are `in_pause` if they are over `sound_margin` from any sound."""
        decisions = self.get_decisions(start, end)
        has_sound = decisions["has_sound"] | decisions["is_warm_up"]
        is_near_sound = compute_moving_max(has_sound, 2 * sound_margin + 1)
        return Segment(start, self.get_samples(start, end).copy(), ~is_near_sound)
