"""Utterances that are encoded chunk by chunk, with the real Parakeet."""

import gc
import re

import numpy as np
import pytest

from kiku.decoder.models.parakeet.encoder_output import find_resume_time
from kiku.decoder.models.parakeet.network.encoder import Encoder, EncoderCache
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from kiku.training.scoring import count_errors
from support.recordings import transcribe_online

RATE, FRAME = 16_000, 1280


@pytest.fixture(scope="module")
def balanced(default_recognizer):
    return default_recognizer


@pytest.fixture(scope="module")
def talk(corpora):
    """Long enough for pauses that end nothing, and for cuts by length."""
    return read_audio(read_data_directory(corpora / "long")[0].path)[: 40 * RATE]


@pytest.fixture
def encoded_frame_counts(monkeypatch):
    counts, batch = [], Encoder._encode_batch

    def count_frames(*arguments):
        made = batch(*arguments)
        counts.append(len(made.out))
        return made

    monkeypatch.setattr(Encoder, "_encode_batch", count_frames)
    return counts


def decode_finals(hypotheses):
    return [each for each in hypotheses if each.final]


def test_little_is_encoded_twice_and_the_words_are_those_of_whole_utterances(
    balanced, talk, encoded_frame_counts
):
    finals = decode_finals(transcribe_online(balanced, talk))
    assert len(talk) / FRAME < sum(encoded_frame_counts) < 1.6 * len(talk) / FRAME
    encoded_frame_counts.clear()
    live = decode_finals(transcribe_online(balanced, talk, partials=True))
    assert [each.words for each in live] == [each.words for each in finals]
    assert sum(encoded_frame_counts) < 3.3 * len(talk) / FRAME
    whole = transcribe_online(balanced, talk, endpoint_silence_s=0.8)
    changes = count_errors(*(" ".join(each.text for each in run) for run in (whole, finals)))
    assert changes.errors <= 0.04 * changes.words


def test_an_accent_is_not_held_to_the_language_that_its_first_words_seemed(balanced, corpora):
    spoken = ("if so what was it", "i looked over at him", "she turned away from me")
    clips = [c for c in read_data_directory(corpora / "accent") if c.text.startswith(spoken)]
    assert len(clips) == len(spoken)
    for clip in clips:
        [final] = transcribe_online(balanced, clip.path)
        assert final.text.isascii() and len(final.words) >= 4


@pytest.mark.parametrize("seed", range(30))
def test_merge_neither_repeats_nor_drops_a_token_that_moves_across_the_boundary(seed):
    rng = np.random.default_rng(seed)
    frames = np.cumsum(rng.integers(5, 9, 12))
    texts = rng.choice(["five", "oh"], len(frames)).tolist()
    earlier = list(zip(texts, frames * 0.08, strict=True))
    later = list(zip(texts, (frames + rng.integers(-2, 3, len(frames))) * 0.08, strict=True))
    for boundary_s in np.arange(frames[-1]) * 0.08:
        resume_s = find_resume_time(earlier, later, boundary_s)
        head = [text for text, time_s in earlier if time_s < boundary_s - 0.01]
        assert head + [text for text, time_s in later if time_s > resume_s - 0.01] == texts


def test_a_batch_stops_before_a_chunk_and_the_stream_then_encodes_it(
    balanced, sample, encoded_frame_counts
):
    decoders = [OnlineStream(balanced._models, StreamOptions()) for _ in range(2)]
    for decoder in decoders:
        decoder.partials = False
        decoder.push_samples(read_audio(sample))
    advance_streams(decoders)
    assert not encoded_frame_counts and all(
        each.requires_unbatched_step and each.has_work for each in decoders
    )
    advance_streams(decoders[:1])
    assert encoded_frame_counts and [each.requires_unbatched_step for each in decoders] == [
        False,
        True,
    ]


def test_digits_survive_forced_splits_every_two_seconds(balanced, corpora):
    """The model itself repeats a "four" in the "four four" of one of these."""
    names, error_count = ("cen7-fash-b", "cen7-fejs-b", "cen7-mgah-b"), 0
    for clip in (each for each in read_data_directory(corpora / "an4-train") if each.id in names):
        texts = [
            final.text for final in transcribe_online(balanced, clip.path, longest_utterance_s=2)
        ]
        digit_count = len(re.findall(r"\d|[A-Za-z]+", " ".join(texts)))
        assert len(texts) > 1 and digit_count >= len(clip.text.split())
        error_count += digit_count - len(clip.text.split())
    assert error_count <= 1


def test_a_stream_may_end_just_as_length_cuts_it_in_a_pause(balanced, sample):
    room = np.random.default_rng(0).normal(0, 3e-4, 2 * RATE).astype(np.float32)
    audio = np.concatenate([read_audio(sample)[: round(1.2 * RATE)], room])[: 2 * RATE]
    [final] = transcribe_online(balanced, audio, longest_utterance_s=2)
    assert final.text.startswith("The quick brown")


def test_after_a_long_utterance_a_stream_keeps_only_the_end_of_its_cache(balanced, talk):
    def measure_cache_bytes():
        gc.collect()
        return sum(each.size_bytes for each in gc.get_objects() if type(each) is EncoderCache)

    before, stream = measure_cache_bytes(), balanced.stream(partials=False, endpoint_silence_s=2)
    assert stream.feed(talk[: 13 * RATE]) + stream.flush()
    assert 4e6 < measure_cache_bytes() - before < 8e6
