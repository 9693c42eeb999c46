"""Windows and utterances of a recording, with a model whose words are bursts of sound."""

import itertools
import threading

import numpy as np
import pytest

from kiku.decoder.models.commands_only import NoSpeechModel
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.offline_stream import OfflineStream
from kiku.decoder.pipeline.sync_runner import drain_stream

RATE = 16_000


class BurstModel(NoSpeechModel):
    def __init__(self, barrier=None):
        self.windows, self._barrier = [], barrier

    def encode_window(self, segment, thread_count=1):
        self.windows.append((segment.start_s, segment.end_s))
        if self._barrier and len(self.windows) <= self._barrier.parties:
            self._barrier.wait(timeout=60)
        return super().encode_window(segment, thread_count)

    def find_words(self, segment):
        is_loud = segment.samples.reshape(-1, 320).std(axis=1) > 0.03
        edges = np.flatnonzero(np.diff(is_loud, prepend=False, append=False))
        return [tuple(span) for span in segment.start_s + 0.02 * edges.reshape(-1, 2)]


def synthesize_bursts(seed, duration_s=100):
    """Return the samples, and the start and end of each burst."""
    rng = np.random.default_rng(seed)
    samples, spans, start = rng.normal(0, 0.001, duration_s * RATE).astype(np.float32), [], 75
    while (end := start + int(rng.integers(10, 30))) < duration_s * 50:
        samples[start * 320 : end * 320] *= 100
        spans.append((start / 50, end / 50))
        start = end + int(rng.choice([4, 30, 60, 500], p=[0.85, 0.1, 0.04, 0.01]))
    return samples, spans


def decode_jobs(stream, samples, block_size=RATE):
    jobs = []
    for start in range(0, len(samples), block_size):
        stream.push_samples(samples[start : start + block_size])
        jobs += drain_stream(stream)
    stream.close_input()
    jobs += drain_stream(stream)
    assert all(isinstance(job, FinalJob) for job in jobs)
    return jobs


def create_stream(model, thread_count=1, **options):
    stream = OfflineStream(ModelSet(model), StreamOptions(**options))
    stream.thread_count = thread_count
    return stream


def get_spans(jobs):
    return [(job.segment.start_s, job.segment.end_s, job.audio_time) for job in jobs]


@pytest.mark.parametrize("seed", range(8))
def test_each_word_is_encoded_once_and_lies_in_one_utterance(seed):
    samples, words = synthesize_bursts(seed)
    model = BurstModel()
    spans = get_spans(decode_jobs(create_stream(model, longest_utterance_s=5), samples))
    assert all(
        first[1] == pytest.approx(second[0]) for first, second in itertools.pairwise(model.windows)
    )
    assert max(end - start for start, end in model.windows) <= 30.001
    for start, end in words:
        assert sum(low - 0.001 <= start and end <= high + 0.001 for low, high, _ in spans) == 1
    for low, high, _ in spans:
        inside = [word for word in words if low - 0.001 <= word[0] < high]
        assert not inside or inside[-1][1] - inside[0][0] <= 5
    times = [audio_time for _, _, audio_time in spans]
    assert times == sorted(times)


@pytest.mark.parametrize(("thread_count", "block_size"), [(1, 777), (2, RATE), (5, 10**7)])
def test_utterances_do_not_depend_on_threads_or_blocks(thread_count, block_size):
    samples, _ = synthesize_bursts(0)
    expected = get_spans(decode_jobs(create_stream(BurstModel()), samples))
    stream = create_stream(BurstModel(), thread_count)
    assert get_spans(decode_jobs(stream, samples, block_size)) == expected


def test_pause_of_the_endpoint_silence_separates_utterances():
    samples, words = synthesize_bursts(1)
    stream = create_stream(BurstModel(), endpoint_silence_s=0.5, longest_utterance_s=28)
    spans = get_spans(decode_jobs(stream, samples))
    for first, second in itertools.pairwise(words):
        is_joined = any(low <= first[0] + 0.001 and second[1] <= high for low, high, _ in spans)
        assert is_joined == (second[0] - first[1] < 0.5)


def test_windows_are_encoded_at_the_same_time():
    barrier = threading.Barrier(3)
    decode_jobs(create_stream(BurstModel(barrier), thread_count=3), synthesize_bursts(2)[0])
    assert not barrier.broken


def test_buffered_audio_stays_bounded():
    samples, _ = synthesize_bursts(3, duration_s=600)
    stream = create_stream(BurstModel(), thread_count=2)
    for block in np.split(samples, 600):
        stream.push_samples(block)
        list(drain_stream(stream))
        assert stream._buffer.end - stream._buffer.start < 130 * 50


def test_forced_final_ends_the_utterance_at_once():
    samples, words = synthesize_bursts(4)
    stream = create_stream(BurstModel())
    stream.push_samples(samples[: round((words[1][1] + 0.04) * RATE)])
    assert not list(drain_stream(stream))
    stream.force_final()
    assert get_spans(drain_stream(stream))[-1][1] >= words[1][1]


def test_new_words_apply_from_the_next_utterance_and_cut_no_window():
    samples, words = synthesize_bursts(1, duration_s=25)
    first, second = BurstModel(), BurstModel()
    second.customized_from = first
    stream, switch_s = create_stream(first, endpoint_silence_s=0.5), sum(words[1]) / 2
    stream.push_samples(samples[: round(switch_s * RATE)])
    stream.set_models(ModelSet(second))
    jobs = decode_jobs(stream, samples[round(switch_s * RATE) :])
    assert first.windows + second.windows == [(0, 25)]
    assert [job._model for job in jobs] == [first] + [second] * (len(jobs) - 1) != [first]


def test_another_model_decodes_the_audio_after_its_call():
    samples, _ = synthesize_bursts(5, duration_s=20)
    first, second = BurstModel(), BurstModel()
    stream = create_stream(first)
    stream.push_samples(samples[: 8 * RATE])
    stream.set_models(ModelSet(second))
    decode_jobs(stream, samples[8 * RATE :])
    [(_, switch_s)], [(start_s, end_s)] = first.windows, second.windows
    assert (switch_s, start_s, end_s) == pytest.approx((8, 8, 20), abs=0.31)


@pytest.mark.parametrize("length", [0, 1, 320, 321])
def test_tiny_recording_ends(length):
    stream = create_stream(BurstModel(), thread_count=2)
    assert all(job.is_droppable for job in decode_jobs(stream, np.zeros(length, np.float32)))
    assert stream.finished
