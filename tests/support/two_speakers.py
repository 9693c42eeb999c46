"""A short conversation, spliced from two speakers who are in no training set."""

import itertools

import numpy as np

from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory

_TURN_SAMPLES = 48_000


def make_two_speaker_audio(corpora):
    """Return three turns of 3 s. The only endpoint is a 1 s pause after the first."""
    utterances = read_data_directory(corpora / "read")
    first, second, third = (read_audio(utterances[n].path)[:_TURN_SAMPLES] for n in (0, -1, 1))
    return np.concatenate([first, np.zeros(16_000, np.float32), second, third])


def list_turn_speakers(finals):
    """Return the speaker of each turn."""
    speakers = (word.speaker for final in finals for word in final.words)
    return [speaker for speaker, _ in itertools.groupby(speakers)]
