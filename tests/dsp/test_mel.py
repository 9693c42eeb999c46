import numpy as np
import pytest

from kiku.dsp.mel import LogMelStream, compute_log_mel, normalize_features


@pytest.mark.parametrize("seed", range(5))
def test_frames_do_not_depend_on_chunk_size(seed):
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal(rng.integers(45_000, 50_000), np.float32) / 10
    boundaries = np.cumsum(rng.choice([0, 1, 159, 160, 320, 777, 5000], 40))
    stream = LogMelStream()
    frames = [stream.feed_samples(chunk) for chunk in np.split(samples, boundaries)]
    assert np.array_equal(np.vstack([*frames, stream.flush_frames()]), compute_log_mel(samples))


@pytest.mark.parametrize("sample_count", [0, 1, 159, 160, 199, 200, 319, 320, 359, 360, 16_000])
def test_silence_of_any_length_gives_a_finite_frame_for_each_hop(sample_count):
    frames = normalize_features(compute_log_mel(np.zeros(sample_count, np.float32)))
    assert frames.shape == (sample_count // 160, 128) and frames.dtype == np.float32
    assert not frames.any()


def test_tone_peaks_in_its_band():
    tone = np.sin(2 * np.pi * 1000 * np.arange(4000) / 16_000).astype(np.float32)
    # 1 kHz is 15 of the scale's 45.2 mels, and the 128 peaks divide it into 129.
    assert set(compute_log_mel(tone)[2:-2].argmax(axis=1)) == {round(15 / 45.2 * 129) - 1}
