"""The real model, against the transformers outputs that `write_reference.py` stored."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.peers.greedy import decode_greedy_tokens
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.mel import compute_log_mel, normalize_features

REFERENCE = dict(np.load(Path(__file__).with_name("reference.npz")))


@pytest.fixture(scope="module")
def weights():
    return load_weights()


@pytest.fixture
def mel(sample):
    return normalize_features(compute_log_mel(read_audio(sample)))


def test_features_agree_with_transformers(mel):
    np.testing.assert_allclose(mel[::13], REFERENCE["mel"], atol=0.005)


def test_frames_and_tokens_agree_with_transformers(weights, mel):
    frames, expected = (
        Encoder(weights).encode_utterance(mel),
        REFERENCE["frames"].astype(np.float32),
    )
    errors = np.linalg.norm(frames[:, ::8] - expected, axis=1) / np.linalg.norm(expected, axis=1)
    # A few frames differ far more, and which ones changes with the smallest rounding.
    assert np.median(errors) < 0.05
    assert decode_greedy_tokens(weights, frames) == REFERENCE["pieces"].tolist()


def test_streaming_gives_the_same_tokens_in_bounded_memory(weights, mel):
    encoder, committed = Encoder(weights), []
    cache = encoder.create_cache()
    for end in (*range(320, len(mel), 128), len(mel)):
        [frames] = encoder.encode_step([cache], [mel[8 * max(cache.committed_count - 1, 0) : end]])
        committed.append(frames if end == len(mel) else frames[:-16])
        cache.commit_frames(len(committed[-1]))
        assert cache.size_bytes < 20e6
    assert decode_greedy_tokens(weights, np.vstack(committed)) == REFERENCE["pieces"].tolist()
