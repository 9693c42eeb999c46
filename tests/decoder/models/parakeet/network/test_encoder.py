"""The encoder's logic, on a tiny random model."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kiku.decoder import ModelError
from kiku.decoder.models.parakeet.files import get_converted_directory, is_converted
from kiku.decoder.models.parakeet.network.encoder import MAX_FRAMES, Encoder
from kiku.decoder.models.parakeet.weight_loading import load_weights
from support.plain_conformer import (
    PlainEncoder,
    assert_close,
    convert_random_model,
    write_checkpoint,
)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return convert_random_model(tmp_path_factory)


@pytest.fixture
def encoder(tiny):
    return Encoder(tiny[1])


def draw_mel(mel_count, seed=0):
    return np.random.default_rng(seed).standard_normal((mel_count, 128), np.float32)


def get_uncommitted_mel(mel, cache):
    return mel[8 * max(cache.committed_count - 1, 0) :]


def draw_split(random, frame_count):
    """Return a committed frame count and a midway frame count."""
    committed_count = int(random.integers(0, frame_count + 1))
    return committed_count, int(random.integers(0, frame_count - committed_count + 1))


@pytest.mark.parametrize("mel_count", [*range(1, 11), 63, 257, 900])
def test_utterance_of_any_length_equals_plain_numpy(tiny, encoder, mel_count):
    mel = draw_mel(mel_count)
    assert_close(encoder.encode_utterance(mel), PlainEncoder(tiny[0]).encode_mel(mel))


@pytest.mark.parametrize("seed", range(6))
def test_cached_steps_equal_plain_numpy(tiny, encoder, seed):
    random, mel, plain = np.random.default_rng(seed), draw_mel(1500, seed), PlainEncoder(tiny[0])
    cache, mel_count, midway_count = encoder.create_cache(context_frames=20), 0, 0
    while mel_count < len(mel):
        mel_count += int(random.choice([1, 8, 50, 130, 600], p=[0.2, 0.2, 0.3, 0.25, 0.05]))
        if mel_count <= 8 * cache.committed_count:
            continue
        [frames] = encoder.encode_step([cache], [get_uncommitted_mel(mel[:mel_count], cache)])
        assert_close(
            frames,
            plain.encode_mel(
                mel[:mel_count], cache.committed_count, cache.context_count, midway_count
            ),
        )
        committed_count, midway_count = draw_split(random, len(frames) - 1)
        if random.random() < 0.5:
            cache.commit_frames(committed_count, midway_count)
        else:
            cache = cache.copy_and_commit(committed_count, 0, midway_count)
        assert min(cache.committed_count, 20) <= cache.context_count < 20 + 16
    assert cache.committed_count > 100


@pytest.mark.parametrize("seed", range(3))
def test_chunks_equal_steps_and_leave_the_earlier_cache_unchanged(encoder, seed):
    random, mel = np.random.default_rng(seed), draw_mel(3000, seed)
    stepped, shared, mel_count, committed_count = (
        encoder.create_cache(20),
        encoder.create_cache(20),
        0,
        0,
    )
    while (mel_count := mel_count + int(random.integers(8, 500))) < len(mel):
        chunk = get_uncommitted_mel(mel[:mel_count], stepped)
        encoder.encode_chunk(shared.copy_and_commit(committed_count), draw_mel(300))
        shared = shared.copy_and_commit(committed_count)
        frames, _ = encoder.encode_chunk(shared, chunk, thread_count=seed + 1)
        assert np.array_equal(frames, encoder.encode_step([stepped], [chunk])[0])
        stepped.commit_frames(committed_count := int(random.integers(0, len(frames))))


def test_midway_frames_keep_their_taps_of_lower_layers(encoder):
    mel, cache = draw_mel(8 * 50), encoder.create_cache()
    _, earlier = encoder.encode_chunk(cache, mel[: 8 * 30], [1])
    recomputing, reusing = (cache.copy_and_commit(10, 0, count) for count in (0, 12))
    _, recomputed = encoder.encode_chunk(recomputing, mel[8 * 9 :], [1])
    _, taps = encoder.encode_chunk(reusing, mel[8 * 9 :], [1])
    assert np.array_equal(taps[:, :12], earlier[:, 10:22])
    assert_close(taps[0, 16:], recomputed[0, 16:])


def test_batched_streams_equal_single_streams(encoder):
    random, mels = np.random.default_rng(0), [draw_mel(1200, seed) for seed in range(5)]
    single_caches, batched_caches = ([encoder.create_cache(16) for _ in mels] for _ in range(2))
    mel_count = np.zeros(len(mels), int)
    for _ in range(10):
        mel_count += random.integers(0, 120, len(mels)) * (random.random(len(mels)) < 0.8)
        inputs = [
            get_uncommitted_mel(m[:n], cache)
            for m, n, cache in zip(mels, mel_count, single_caches, strict=True)
        ]
        for index, frames in enumerate(encoder.encode_step(batched_caches, inputs)):
            assert np.array_equal(
                frames, encoder.encode_step([single_caches[index]], [inputs[index]])[0]
            )
            kept = draw_split(random, len(frames))
            single_caches[index].commit_frames(*kept)
            batched_caches[index].commit_frames(*kept)


@pytest.mark.parametrize("mel_count", [0, 5, 70, 1001, 8 * MAX_FRAMES])
def test_frames_are_the_same_on_any_number_of_threads_and_as_a_first_step(encoder, mel_count):
    mel = draw_mel(mel_count)
    frames = encoder.encode_utterance(mel)
    assert len(frames) == -(-mel_count // 8) and np.isfinite(frames).all()
    assert np.array_equal(encoder.encode_step([encoder.create_cache()], [mel])[0], frames)
    with ThreadPoolExecutor(3) as pool:
        for split in pool.map(lambda n: encoder.encode_utterance(mel, thread_count=n), (2, 3, 7)):
            assert np.array_equal(split, frames)


def test_layer_outputs_follow_the_requested_order(tiny, encoder):
    frames, layers = encoder.encode_with_layers(draw_mel(500), (2, 1), thread_count=2)
    projected = layers @ tiny[0]["encoder_projector.weight"].T + tiny[0]["encoder_projector.bias"]
    assert_close(frames, projected[0])
    assert np.array_equal(layers[1], encoder.encode_with_layers(draw_mel(500), [1])[1][0])
    assert not np.allclose(layers[0], layers[1], atol=0.1)


def test_invalid_kernel_arguments_are_rejected(encoder):
    cache, mel = encoder.create_cache(), draw_mel(80)
    with pytest.raises(ValueError, match="at most 768 frames"):
        encoder.encode_utterance(draw_mel(8 * MAX_FRAMES + 1))
    with pytest.raises(ValueError, match="shaped"):
        encoder.encode_utterance(mel.T)
    with pytest.raises(ValueError, match="only once"):
        encoder.encode_step([cache, cache], [mel, mel])
    encoder.encode_step([cache], [mel])
    with pytest.raises(ValueError, match="11 of 10"):
        cache.commit_frames(11)
    with pytest.raises(ValueError, match="cannot settle"):
        cache.commit_frames(6, midway_count=5)
    cache.commit_frames(2, midway_count=6)
    with pytest.raises(ValueError, match="cannot hold the 6"):
        encoder.encode_step([cache], [mel[:40]])


def test_conversion_runs_once_and_again_for_a_truncated_file(tmp_path, monkeypatch):
    write_checkpoint(tmp_path)
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path / "cache"))
    assert not is_converted(str(tmp_path))
    weights = load_weights(str(tmp_path))
    assert (weights.pieces, weights.durations) == (["<unk>", "▁a", "b", "é", "."], [0, 1])
    assert is_converted(str(tmp_path)) and (tmp_path / "model.safetensors").exists()
    del weights
    path = get_converted_directory(str(tmp_path)) / "encoder.positions.npy"
    path.write_bytes((original := path.read_bytes())[:1000])
    load_weights(str(tmp_path))
    assert path.read_bytes() == original


def test_unsupported_architecture_is_rejected(tmp_path, monkeypatch):
    write_checkpoint(tmp_path)
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path / "cache"))
    config = json.loads((tmp_path / "config.json").read_text())
    config["encoder_config"]["num_mel_bins"] = 80
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ModelError, match="num_mel_bins = 128"):
        load_weights(str(tmp_path))


@pytest.mark.parametrize("fraction", [0.1, 0.6, 1.0])
def test_selected_frames_alone_pass_the_later_layers(tiny, encoder, fraction):
    mel = draw_mel(600)
    selected = np.flatnonzero(np.random.default_rng(0).random(75) < fraction)
    encoded, _, _ = encoder.encode_selected(mel, [1], lambda _: selected, thread_count=2)
    assert_close(encoded[selected], PlainEncoder(tiny[0]).encode_selected(mel, 1, selected))
