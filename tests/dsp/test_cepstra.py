import numpy as np
import pytest

from kiku.dsp.cepstra import (
    DELTA_CONTEXT_FRAMES,
    Bands,
    MelStream,
    append_deltas,
    compute_cepstra,
    compute_log_mels,
)


def generate_noise(sample_count, seed=0):
    return np.random.default_rng(seed).normal(0, 0.05, sample_count).astype(np.float32)


@pytest.mark.parametrize("seed", range(5))
def test_frames_do_not_depend_on_chunk_size(seed):
    rng = np.random.default_rng(seed)
    samples = generate_noise(rng.integers(1, 9000), seed)
    stream = MelStream()
    chunks = np.split(samples, np.sort(rng.integers(0, len(samples), 12)))
    streamed = np.concatenate([*map(stream.feed_samples, chunks), stream.peek_last_frame()])
    assert len(streamed) == len(samples) // 160
    np.testing.assert_array_equal(streamed, compute_log_mels(samples))


def test_hum_corrupts_only_the_lowest_band():
    clean = generate_noise(16000)
    hum = 0.5 * np.sin(2 * np.pi * 500 * np.arange(16000) / 16000).astype(np.float32)

    def measure_change(bands):
        return np.abs(compute_cepstra(clean + hum, bands) - compute_cepstra(clean, bands))[
            2:-2
        ].mean(0)

    low, *others = Bands.split_evenly(3).static_columns
    assert measure_change(Bands.split_evenly(3))[low].min() > 0.2
    assert all(measure_change(Bands.split_evenly(3))[columns].max() < 0.01 for columns in others)
    assert np.median(measure_change(Bands())) > 0.2


def test_equal_splits_match_the_paper():
    assert Bands.split_evenly(2).splits_hz == (1772,)
    assert Bands.split_evenly(3).splits_hz == (1100, 2853)
    assert [len(columns) for columns in Bands.split_evenly(3).static_columns] == [5, 5, 5]
    assert Bands.split_at_frequencies(*Bands.split_evenly(3).splits_hz) == Bands.split_evenly(3)


@pytest.mark.parametrize("splits", [(20,), (7900,), (3000, 1000), (1000, 1050), (500, 1500, 3000)])
def test_invalid_splits_are_rejected(splits):
    with pytest.raises(ValueError, match="band"):
        Bands.split_at_frequencies(*splits)


def test_deltas_are_final_after_their_right_context():
    static = compute_cepstra(generate_noise(8000))
    np.testing.assert_array_equal(
        append_deltas(static[:30])[:-DELTA_CONTEXT_FRAMES],
        append_deltas(static)[: 30 - DELTA_CONTEXT_FRAMES],
    )


@pytest.mark.parametrize("sample_count", [0, 100, 160, 5000])
def test_digital_silence_of_any_length_gives_finite_features(sample_count):
    features = append_deltas(
        compute_cepstra(np.zeros(sample_count, np.float32), Bands.split_evenly(2))
    )
    assert features.shape == (sample_count // 160, 42)
    assert np.isfinite(features).all()
