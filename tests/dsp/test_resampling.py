import numpy as np
import pytest

from kiku.dsp.resampling import Resampler


def generate_tone(hertz, rate):
    return np.sin(2 * np.pi * hertz * np.arange(rate) / rate).astype(np.float32)


def resample_chunks(chunks, rate):
    resampler = Resampler(rate)
    return np.concatenate([*map(resampler.feed_samples, chunks), resampler.flush_samples()])


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 96000])
def test_tone_keeps_its_frequency_level_and_phase(rate):
    error = resample_chunks([generate_tone(1000, rate)], rate) - generate_tone(1000, 16000)
    assert np.abs(error[200:-200]).max() < 0.001


def test_tone_above_8_khz_does_not_alias():
    assert np.abs(resample_chunks([generate_tone(10000, 48000)], 48000)[200:-200]).max() < 0.001


@pytest.mark.parametrize("rate", [8000, 44100])
def test_samples_do_not_depend_on_chunk_size(rate):
    rng = np.random.default_rng(rate)
    noise = rng.normal(size=rate).astype(np.float32)
    chunks = np.split(noise, np.sort([1, 2, 2, *rng.integers(rate, size=60)]))
    np.testing.assert_array_equal(resample_chunks(chunks, rate), resample_chunks([noise], rate))
