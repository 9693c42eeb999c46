"""The corpora, and their split into a fitting set and a test set."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import read_data_directory

CHECKOUT = Path(__file__).resolve().parents[2]
CORPORA = Path(os.environ.get("KIKU_CORPORA", CHECKOUT.parent / "shared" / "data"))
TEST_SETS = ("read", "long", "everyday", "accent", "spontaneous")
_FITTING_STRIDE = 3
_TRAINING_STRIDES = {"accent-train": 19, "an4-train": 37}
_SMALL_SET_SIZE = 3


class Clip(NamedTuple):
    set: str
    id: str
    text: str
    samples: Samples

    @property
    def duration_s(self) -> float:
        return len(self.samples) / SAMPLE_RATE


def read_set(name: str, stride: int = 1) -> list[Clip]:
    utterances = read_data_directory(CORPORA / name)[::stride]
    return [Clip(name, each.id, each.text, read_audio(each.path)) for each in utterances]


def read_recordings(directory: str) -> dict[str, Samples]:
    return {path.stem: read_audio(path) for path in sorted((CORPORA / directory).glob("*.flac"))}


def add_noise(clip: Clip, noise: Samples, snr_db: float) -> Clip:
    noise = np.resize(noise, len(clip.samples))
    gain = clip.samples.std() / noise.std() * 10 ** (-snr_db / 20)
    return clip._replace(samples=(clip.samples + gain * noise).astype(np.float32))


def read_fitting_clips(sets: Sequence[str] = (*TEST_SETS, *_TRAINING_STRIDES)) -> list[Clip]:
    """Return every third test recording, and a sample of the training sets."""
    strides = {name: _TRAINING_STRIDES.get(name, _FITTING_STRIDE) for name in sets}
    return [clip for name, stride in strides.items() for clip in read_set(name, stride)]


def read_held_out_clips(stride: int = 1, sets: Sequence[str] = TEST_SETS) -> list[Clip]:
    """Return the test recordings that no weight was fitted on, with a stride of `stride`."""
    clips = []
    for name in sets:
        rest = [clip for index, clip in enumerate(read_set(name)) if index % _FITTING_STRIDE]
        clips += rest[:: min(stride, _SMALL_SET_SIZE) if len(rest) < _SMALL_SET_SIZE else stride]
    return clips


def get_language(clip: Clip) -> str:
    if clip.set == "more-languages":
        return clip.id.partition("-")[0]
    return clip.set.removeprefix("languages/") if clip.set.startswith("languages/") else "en"
