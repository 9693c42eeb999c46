"""Pause compression and recordings, with the real Parakeet."""

import numpy as np
import pytest

from kiku.decoder.models.parakeet.features import (
    compute_compression_rates,
    compute_features,
    resample_features,
)
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline import sync_runner
from kiku.decoder.pipeline.sync_runner import BlockingStream
from kiku.dsp.audio_reader import read_audio
from kiku.training.scoring import count_errors

RATE = 16_000


@pytest.fixture(scope="module")
def speech(sample):
    return read_audio(sample)


@pytest.mark.parametrize("seed", range(10))
def test_compressed_frames_tile_the_audio_and_pauses_get_fewer(seed):
    rng = np.random.default_rng(seed)
    is_loud = np.repeat(rng.permutation(8) < 4, rng.integers(RATE, 2 * RATE, 8))
    samples = (rng.normal(0, 0.001, len(is_loud)) * np.where(is_loud, 100, 1)).astype(np.float32)
    plain = compute_features(samples)
    features = resample_features(plain, compute_compression_rates(plain, max_speed=1.0))
    edges, lengths = features.frame_edges, np.diff(features.frame_edges)
    assert (edges[0], edges[-1], len(lengths)) == (0, len(plain.mel), -(-len(features.mel) // 8))
    is_frame_loud = is_loud[edges[:-1] * 160]
    assert np.median(lengths[is_frame_loud]) == 8 and np.median(lengths[~is_frame_loud]) > 20


@pytest.mark.parametrize(("gain", "is_left_out"), [(1.5, False), (10, True)])
def test_silence_is_left_out_only_if_it_is_clearly_quieter_than_the_sound(gain, is_left_out):
    is_silent = np.arange(10 * RATE) >= 4 * RATE
    samples = np.random.default_rng(0).normal(0, 0.01, 10 * RATE) * np.where(is_silent, 1, gain)
    plain = compute_features(samples.astype(np.float32))
    frame_count = compute_compression_rates(plain, 1.0, is_silent[::160]).sum()
    assert frame_count == pytest.approx(400 if is_left_out else 1000, abs=10)


@pytest.mark.parametrize("length", [0, 1, 400, 9 * RATE, 70 * RATE])
def test_digital_silence_of_any_length_has_no_final(default_recognizer, length):
    assert not list(default_recognizer.transcribe(np.zeros(length, np.float32)))


def test_words_keep_their_times_across_windows_on_any_number_of_threads(
    default_recognizer, speech, monkeypatch
):
    fox = speech[: 4 * RATE]
    [expected] = default_recognizer.transcribe(fox)
    recording, offsets_s = np.zeros(80 * RATE, np.float32), (2, 9, 41, 75)
    for offset_s in offsets_s:
        recording[offset_s * RATE :][: len(fox)] = fox
    results = []
    for core_count in (1, 3):
        monkeypatch.setattr(sync_runner, "count_usable_cpus", lambda count=core_count: count)
        results.append(list(default_recognizer.transcribe(recording)))
    assert results[0] == results[1]
    for final, offset_s in zip(results[0], offsets_s, strict=True):
        assert final.text == expected.text
        starts_s = [word.start - offset_s for word in final.words]
        assert starts_s == pytest.approx([word.start for word in expected.words], abs=0.17)
        assert final.words[-1].end - offset_s == pytest.approx(expected.words[-1].end, abs=0.1)


def test_partials_start_inside_an_utterance_and_the_fallback_needs_none(default_recognizer, speech):
    decoder = BlockingStream(
        default_recognizer._models, StreamOptions(endpoint_silence_s=5), partials=False
    )
    assert not decoder.feed_samples(speech[: 4 * RATE])
    assert "lazy dog" in decoder.stream.get_fallback_partial().text
    decoder.stream.partials = True
    [partial, *_] = decoder.feed_samples(speech[4 * RATE : 4 * RATE + RATE // 2])
    assert not partial.final and "lazy dog" in partial.text


def test_most_words_under_louder_music_are_kept(default_recognizer, corpora):
    texts = dict(
        line.split(" ", 1) for line in (corpora / "spontaneous/text").read_text().splitlines()
    )
    finals = default_recognizer.transcribe(corpora.parent / "faults/talk-under-music.flac")
    counts = count_errors(texts["cold_corpus"], " ".join(final.text for final in finals))
    assert counts.deletions < counts.words / 3
