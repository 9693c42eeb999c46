"""Passes that continue from an encoder cache, on a tiny random model."""

import numpy as np
import pytest

from kiku.decoder.models.parakeet.features import compute_features
from kiku.decoder.models.parakeet.left_context import LeftContext
from kiku.decoder.models.parakeet.network.encoder import Encoder
from support.plain_conformer import convert_random_model

RATE = 16_000


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    _, weights = convert_random_model(tmp_path_factory)
    return Encoder(weights)


@pytest.mark.parametrize("seed", range(5))
def test_reused_frames_keep_their_times_at_any_rate(encoder, seed):
    rng = np.random.default_rng(seed)
    samples = rng.normal(0, 0.1, 20 * RATE).astype(np.float32)
    left, start_s, reused_count = LeftContext(encoder.create_cache(20)), 0.0, 0
    for end in np.cumsum(rng.integers(RATE // 50, 2 * RATE, 10)):
        features = compute_features(samples[:end], start_s, round(start_s * RATE))
        rates, lower_right_context = rng.uniform(0.35, 1, len(features.mel)), rng.integers(1, 5)
        earlier_times_s = left.pending_times_s[left.count_frames_before(start_s) :]
        left, _, encoder_input = left.prepare_pass(features, rates, lower_right_context)
        midway_count = left.cache.midway_count
        assert np.allclose(left.pending_times_s[:midway_count], earlier_times_s[:midway_count])
        assert left.pending_times_s[-1] == pytest.approx(end / RATE, abs=0.011)
        frames, _ = encoder.encode_chunk(left.cache, encoder_input)
        assert len(frames) == len(left.pending_times_s) - 1
        start_s = left.pending_times_s[rng.integers(len(frames))]
        reused_count += midway_count
    assert reused_count > 0


def test_a_pass_may_end_before_the_pending_frames_do(encoder):
    samples = np.random.default_rng(0).normal(0, 0.1, 4 * RATE).astype(np.float32)
    left, _, encoder_input = LeftContext(encoder.create_cache()).prepare_pass(
        compute_features(samples)
    )
    encoder.encode_chunk(left.cache, encoder_input)
    for end in range(2 * RATE + 160, 4 * RATE, 1760):
        features = compute_features(samples[:end], 2.0, 2 * RATE)
        shorter, _, encoder_input = left.prepare_pass(features, lower_right_context=4)
        frames, _ = encoder.encode_chunk(shorter.cache, encoder_input)
        assert len(frames) == len(features.frame_edges) - 1
