"""The English test recordings, on which no weight was fitted, and the common arguments."""

import argparse
from collections.abc import Sequence

import numpy as np

from kiku.decoder.options import DEFAULT_PROFILE, PROFILES
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.corpus import CORPORA, TEST_SETS, Clip, read_held_out_clips

ENGLISH_SETS = (
    *TEST_SETS,
    "calls",
    "meetings",
    "answers",
    "interviews",
    "earnings",
    "long-meetings",
)
LONG_SETS = ("earnings", "long-meetings", "interviews")
_HARD_CONDITION_STRIDES = {"read": 4, "everyday": 10, "accent": 15, "spontaneous": 2}
_TRIAL_CLIPS = 2


def load_english_clips() -> list[Clip]:
    return read_held_out_clips(sets=ENGLISH_SETS)


def sample_clips(strides: dict[str, int]) -> list[Clip]:
    """Return every Nth held-out clip of each set. `strides` maps a set's name to N."""
    return [
        clip for name, stride in strides.items() for clip in read_held_out_clips(stride, [name])
    ]


def load_clips_to_degrade() -> list[Clip]:
    """Return about three minutes of speech."""
    return sample_clips(_HARD_CONDITION_STRIDES)


def read_excerpt(sets: Sequence[str], duration_s: float) -> Samples:
    """Return the first `duration_s` of the sets' recordings, joined, or all if they are shorter."""
    recordings, sample_count = [], round(duration_s * SAMPLE_RATE)
    for utterance in (each for name in sets for each in read_data_directory(CORPORA / name)):
        recordings.append(read_audio(utterance.path))
        if sum(map(len, recordings)) >= sample_count:
            break
    return np.concatenate(recordings)[:sample_count]


def create_parser(
    description: str | None, profiles: Sequence[str] = (DEFAULT_PROFILE,)
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--trial", action="store_true", help="smoke test on a few seconds")
    if profiles:
        parser.add_argument("--profiles", nargs="+", choices=PROFILES, default=profiles)
    return parser


def truncate_for_trial(is_trial: bool, clips: list[Clip]) -> list[Clip]:
    return clips[:_TRIAL_CLIPS] if is_trial else clips
