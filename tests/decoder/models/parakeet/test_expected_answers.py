"""`expect` with the real Parakeet, on digits that are spliced from one speaker's takes."""

import numpy as np
import pytest

from benchmarks.answers import splice_cards
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from support.recordings import transcribe_online

RATE = 16_000


@pytest.fixture(scope="module")
def splice_digits(corpora):
    takes = {each.text: each.path for each in read_data_directory(corpora / "digits")[:200]}

    def splice(text, pause_s):
        parts = [np.zeros(RATE // 2)]
        for word in text.split():
            parts += [read_audio(takes[word]), np.zeros(round(pause_s * RATE))]
        samples = np.concatenate(parts)
        return (samples + np.random.default_rng(0).normal(0, 3e-4, len(samples))).astype("f4")

    return splice


def test_slow_digits_are_one_final_that_ends_once_complete(default_recognizer, splice_digits):
    samples = splice_digits("five nine seven", pause_s=2.8)
    [final] = default_recognizer.transcribe(samples, expect="digits:3", longest_utterance_s=3)
    assert final.value == "597"
    assert final.audio_time - final.words[-1].end < 1.2


def test_a_digit_that_two_chunks_repeat_is_written_once(default_recognizer, corpora):
    card = splice_cards(20)[19]
    [final] = default_recognizer.transcribe(card.samples, expect="digits:16")
    assert final.value == card.text


def test_biasing_writes_homophones_as_digits(default_recognizer, corpora):
    path = corpora.parent / "faults" / "two-x4-no-speech.flac"
    [final] = default_recognizer.transcribe(path, expect="digits:4")
    assert final.value == "2222" and "too" not in final.text


def test_other_speech_keeps_its_text_and_its_endpoint(default_recognizer, sample):
    samples = read_audio(sample)[: 4 * RATE]
    samples = np.concatenate([samples, np.zeros(2 * RATE, np.float32)])
    [expected] = transcribe_online(default_recognizer, samples)
    assert list(transcribe_online(default_recognizer, samples, expect="digits:16")) == [expected]
