import numpy as np
import pytest
import soxr

from kiku.dsp.audio_reader import read_audio
from kiku.dsp.pcm_format_check import is_float32_pcm, is_slowed_speech
from support.recordings import encode_pcm16


@pytest.fixture(scope="module")
def utterances(corpora):
    paths = sorted((corpora / "everyday" / "audio").iterdir())[::3]
    return [read_audio(path) for path in paths]


def test_half_speed_speech_is_distinguished_from_true_8_khz(utterances):
    assert np.mean([is_slowed_speech(utterance[:64000]) for utterance in utterances]) > 0.85
    assert (
        np.mean(
            [is_slowed_speech(soxr.resample(utterance, 16000, 8000)) for utterance in utterances]
        )
        < 0.07
    )


@pytest.mark.parametrize("gain", [0.05, 1, 30])
def test_floats_are_distinguished_from_16_bit_samples_even_when_clipped(utterances, gain):
    for utterance in utterances:
        peak_window = utterance[max(np.abs(utterance).argmax() - 1000, 0) :][:2000] * gain
        assert is_float32_pcm(peak_window.astype("<f4").tobytes())
        assert not is_float32_pcm(encode_pcm16(peak_window.clip(-1, 0.999)))


def test_silence_triggers_neither_check():
    assert not is_float32_pcm(bytes(4000)) and not is_slowed_speech(np.zeros(100, np.float32))
