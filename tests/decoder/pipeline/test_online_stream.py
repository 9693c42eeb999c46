"""Voice activity and endpoints, on the synthetic sample and a model with scripted answers."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from kiku.decoder.models.commands_only import NoSpeechModel
from kiku.decoder.models.interface import EndpointPrediction
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.endpointer import select_split
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.decoder.pipeline.stream import SpeculativeFinal, SpeechEvent
from kiku.decoder.pipeline.sync_runner import drain_stream
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.energy_vad import EnergyVad

RATE = 16_000


@pytest.fixture(scope="module")
def sentence(sample):
    """Trimmed to its speech."""
    samples = read_audio(sample)[: 4 * RATE]
    loud = np.flatnonzero(np.abs(samples) > 0.02)
    return samples[loud[0] : loud[-1]]


def hiss(seconds, level=0.001):
    return np.random.default_rng(0).normal(0, level, round(seconds * RATE)).astype(np.float32)


class ScriptedModel(NoSpeechModel):
    """`waits` are the pauses that it predicts in turn, and `words` are spans in seconds."""

    speech_classifier = has_speech_detector = None

    def __init__(self, waits=None, words=(), classifier=None):
        self.is_chunked, self.speech_classifier = waits is not None, classifier
        self.has_speech_detector, self.chunks = bool(classifier), []
        self._waits, self._words = iter(waits or ()), words

    def encode_chunk(self, segment, thread_count=1):
        self.chunks.append((segment.start_s, segment.end_s))

    def predict_endpoint(self, segment):
        wait_s = next(self._waits, None)
        return wait_s and EndpointPrediction(segment.end_s - 0.3 + wait_s, 0.25)

    def find_words(self, segment):
        return [span for span in self._words if span[1] > segment.start_s]


def decode(samples, chunk_frames=10**6, gate=None, model=None, waits=None, words=(), **options):
    models = ModelSet(model or ScriptedModel(waits, words))
    stream, outputs = OnlineStream(models, StreamOptions(**options), gate), []
    for start in range(0, len(samples) + 320 * chunk_frames, 320 * chunk_frames):
        stream.push_samples(samples[start : start + 320 * chunk_frames])
        if start >= len(samples):
            stream.close_input()
        while stream.has_work:
            outputs += advance_streams([stream])[0]
    return outputs


def get_segments(samples, **settings):
    return [each.segment for each in decode(samples, **settings) if isinstance(each, FinalJob)]


def spans(samples, **settings):
    return [(each.start_s, each.end_s) for each in get_segments(samples, **settings)]


def assert_holds_just(span, start, sentence):
    end = start + len(sentence) / RATE
    assert start - 0.5 < span[0] < start - 0.15
    assert end + 0.1 < span[1] < end + 0.6


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.003, 0), (1, 0.3)])
def test_utterance_has_pre_roll_and_tail_at_any_level_or_offset(sentence, gain, offset):
    stream = hiss(10)
    stream[3 * RATE :][: len(sentence)] += sentence
    [span] = spans(stream * gain + offset)
    assert_holds_just(span, 3, sentence)


@pytest.mark.parametrize("skipped_s", [0.25, 0.6, 1.0, 1.3])
def test_stream_that_starts_mid_word_loses_nothing(sentence, skipped_s):
    rest = sentence[int(skipped_s * RATE) :]
    stream = hiss(11)
    stream[: len(rest)] += rest
    stream[6 * RATE :][: len(sentence)] += sentence
    first, second = spans(stream)
    assert first[0] == 0
    assert first[1] > len(rest) / RATE
    assert_holds_just(second, 6, sentence)


def test_zeros_at_the_start_do_not_make_the_room_sound_like_speech(sentence):
    stream = np.concatenate([np.zeros(3 * RATE, np.float32), hiss(9, 0.003)])
    stream[6 * RATE :][: len(sentence)] += sentence
    [span] = spans(stream)
    assert_holds_just(span, 6, sentence)


def test_short_words_between_digital_zeros_are_each_cut_out(sentence):
    loudest = int(np.abs(sentence).argmax())
    word = np.pad(np.tile(sentence[loudest - 160 : loudest + 160], 12), RATE)
    [first, second] = spans(np.concatenate([word, word]))
    assert first[0] <= 1 < 1.24 <= first[1] and second[0] <= 3.24 < 3.48 <= second[1]


def test_words_between_digital_zeros_are_cut_alike_in_any_chunks(sample):
    stream = np.tile(np.pad(read_audio(sample)[7000:16000], (0, 3 * RATE)), 2)
    assert len(spans(stream)) == 2
    assert spans(stream) == spans(stream, chunk_frames=1)


@pytest.mark.parametrize("period_s", [0.213, 0.3, 0.61, 0.9])
def test_repeated_dropouts_at_the_start_do_not_keep_the_gate_open(sentence, period_s):
    stream = hiss(16, 0.003)
    for start in np.arange(period_s * RATE, 9 * RATE, period_s * RATE).astype(int):
        stream[start : start + 1000] = 0
    stream[11 * RATE :][: len(sentence)] += sentence
    *openings, speech = spans(stream)
    assert all(end < 3 for _, end in openings)
    assert_holds_just(speech, 11, sentence)


def test_noise_that_starts_and_stays_becomes_the_pause(sentence):
    stream = np.concatenate([hiss(3), hiss(17, 0.02)])
    stream[12 * RATE :][: len(sentence)] += sentence
    onset, speech = spans(stream)
    assert onset[1] < 6
    assert_holds_just(speech, 12, sentence)
    without = spans(stream, gate=EnergyVad(reestimate_pauses=False))
    assert sum(end - start for start, end in without) > 15


def test_quiet_speech_is_recognized_after_a_noise_stops(sentence):
    stream = np.concatenate([hiss(4, 0.1), hiss(7, 0.0003)])
    stream[6 * RATE :][: len(sentence)] += sentence * 0.03
    assert_holds_just(spans(stream)[-1], 6, sentence)


@pytest.mark.parametrize("quiet", [np.zeros(5 * RATE, np.float32), hiss(5), hiss(5, 0.2)])
def test_steady_sound_opens_no_utterance(quiet):
    assert decode(quiet) == []


def test_resumed_speech_cancels_the_speculative_final_and_the_endpoint_reuses_it(sentence):
    stream = np.concatenate([sentence, hiss(0.6), sentence, hiss(2)])
    _, first, second, _, job = outputs = decode(stream)
    expected = [SpeechEvent, SpeculativeFinal, SpeculativeFinal, SpeechEvent, FinalJob]
    assert list(map(type, outputs)) == expected
    assert first.job.cancelled and second.job is job and not job.cancelled
    assert len(spans(stream, endpoint_silence_s=0.4)) == 2


@pytest.mark.parametrize(
    ("pause_s", "wait_s", "n_utterances"),
    [(0.6, 0.3, 2), (0.6, 0.9, 1), (1.6, 2.0, 1), (2.3, 2.0, 2), (0.6, None, 1), (1.1, None, 2)],
)
def test_a_pause_ends_an_utterance_once_it_is_as_long_as_the_words_ask(
    sentence, pause_s, wait_s, n_utterances
):
    stream = np.concatenate([hiss(2), sentence, hiss(pause_s), sentence, hiss(1)])
    assert len(spans(stream, waits=[wait_s, 0.3])) == n_utterances


def test_speech_that_echoes_does_not_become_the_pause(sentence):
    echo = hiss(1.5, 1) * np.exp(-np.arange(24_000) / 4000)
    speech = np.convolve(np.tile(sentence, 2), echo)[: 2 * len(sentence)]
    stream = np.concatenate([hiss(2), speech * sentence.std() / speech.std(), hiss(2)])
    [span] = spans(stream.astype(np.float32))
    assert_holds_just(span, 2, speech)


def test_unbroken_speech_is_split_in_the_widest_gap_and_nothing_is_lost(sentence):
    words = [(0, 4.2), (4.3, 4.9), (5.2, 100)]
    segments = get_segments(np.tile(sentence, 4), longest_utterance_s=6, words=words)
    assert (segments[0].start_s, segments[0].end_s) == (0, pytest.approx(5.05, abs=0.03))
    assert not segments[0].ends_sentence and not segments[1].starts_sentence
    assert all(a.end_s == pytest.approx(b.start_s) for a, b in itertools.pairwise(segments))
    assert max(each.end_s - each.start_s for each in segments) <= 6


def test_unbroken_speech_is_encoded_in_chunks_and_split_after_one(sentence):
    model = ScriptedModel([], [(0, 3), (4, 12), (12.2, 13), (13.6, 100)])
    assert spans(np.tile(sentence, 7), model=model)[0] == (0, pytest.approx(13.3))
    expected = [(0, 5.28), (0, 10.56), (0, 15), (13.3, 18.58)]
    assert np.array(model.chunks[:4]) == pytest.approx(np.array(expected))


def classify_low_frequencies(samples):
    """Speech has most of its energy at low frequencies, and white noise does not."""
    frames = samples.reshape(-1, 320)
    return (np.diff(frames).std(axis=1) < 0.7 * frames.std(axis=1)) & (frames.std(axis=1) > 0.01)


def test_sound_that_the_classifier_rejects_starts_no_speech_and_holds_no_utterance_open(sentence):
    bursts = hiss(6, 0.05) * (np.arange(6 * RATE) % 4000 < 3000)
    stream = np.concatenate([hiss(2), bursts, sentence, bursts, hiss(2)])
    assert spans(stream)[0][0] < 2
    outputs = decode(stream, model=ScriptedModel(classifier=classify_low_frequencies))
    start, end = (each for each in outputs if isinstance(each, SpeechEvent))
    assert start.start == pytest.approx(8, abs=0.1) and start.audio_time < 8.5
    assert end.end == pytest.approx(8 + len(sentence) / RATE, abs=0.3)


def test_utterance_includes_a_bounded_part_of_the_sound_that_leads_into_its_speech(sentence):
    bursts = hiss(8, 0.05) * (np.arange(8 * RATE) % 8000 < 2000)
    stream = np.concatenate([hiss(2), bursts + hiss(8), sentence, hiss(2)])
    [span] = spans(stream, model=ScriptedModel(classifier=classify_low_frequencies))
    assert 4.5 < span[0] < 5.3


def test_speech_that_continues_briefly_after_a_flush_is_kept():
    tone = 0.1 * np.sin(np.arange(RATE) / 10, dtype=np.float32)
    samples, flush_index = np.concatenate([hiss(2), tone, hiss(2)]), round(2.82 * RATE)
    model = ScriptedModel(classifier=classify_low_frequencies)
    stream = OnlineStream(ModelSet(model), StreamOptions())
    stream.push_samples(samples[:flush_index])
    stream.force_final()
    stream.push_samples(samples[flush_index:])
    first, second = (job.segment for job in drain_stream(stream))
    assert first.end_s == pytest.approx(second.start_s) and second.end_s > 3


def test_incomplete_match_outlasts_a_short_timeout_without_a_busy_loop(sentence):
    model = ScriptedModel()
    model.create_final_pass = lambda *_: SimpleNamespace(is_incomplete=lambda: True)
    stream = np.concatenate([hiss(2), sentence, hiss(1), sentence, hiss(2)])
    assert len(spans(stream, chunk_frames=1, model=model, endpoint_silence_s=0.1)) == 1


@pytest.mark.parametrize(("pause_s", "speech_count"), [(1.5, 1), (2.5, 2)])
def test_speech_outlasts_a_split_in_a_hesitation_until_its_endpoint(
    sentence, pause_s, speech_count
):
    stream = np.concatenate([hiss(2), sentence, hiss(pause_s), sentence, hiss(1)])
    outputs = decode(stream, chunk_frames=5, waits=[2.0, 0.3], longest_utterance_s=4)
    assert [each.segment.ends_sentence for each in outputs if isinstance(each, FinalJob)] == [
        False,
        True,
    ]
    ends = [each.end for each in outputs if isinstance(each, SpeechEvent)]
    assert [end is None for end in ends] == [True, False] * speech_count


def test_split_precedes_a_word_that_covers_the_whole_window():
    assert select_split([(5, 38), (40, 95)], 34, 100) == 40


@pytest.mark.parametrize("chunk_frames", [1, 7, 160])
def test_cuts_do_not_depend_on_chunk_size(sentence, chunk_frames):
    rng = np.random.default_rng(chunk_frames)
    parts = [[sentence * rng.uniform(0.05, 1), hiss(rng.uniform(0, 2.5))] for _ in range(8)]
    stream = np.concatenate([block for part in parts for block in part])
    for waits in (None, rng.uniform(0.1, 2, 30).tolist()):
        assert spans(stream, chunk_frames=chunk_frames, waits=waits) == spans(stream, waits=waits)
    model = ScriptedModel(classifier=classify_low_frequencies)
    assert spans(stream, chunk_frames=chunk_frames, model=model) == spans(stream, model=model)


def test_steady_non_speech_is_classified_less_often_than_new_sound():
    window_lengths = []

    def reject_window(samples):
        window_lengths.append(len(samples))
        return np.zeros(len(samples) // 320, bool)

    def count_windows(gains):
        window_lengths.clear()
        bursts = hiss(4, 0.02) * (np.arange(4 * RATE) % 3200 < 1600) * gains
        decode(
            np.concatenate([hiss(2), bursts + hiss(4)]),
            model=ScriptedModel(classifier=reject_window),
        )
        return len(window_lengths)

    assert count_windows(1.0) < 0.8 * count_windows(np.geomspace(0.5, 10, 4 * RATE, dtype="f4"))


def test_clicks_after_clean_speech_do_not_hold_the_utterance_open(sentence):
    clicks = hiss(15, 0.1) * (np.arange(15 * RATE) % 8000 < 1600) + hiss(15)
    stream = np.concatenate([hiss(2), sentence, hiss(0.4), clicks])
    [span] = spans(stream, model=ScriptedModel(classifier=classify_low_frequencies))
    assert span[1] < 2 + len(sentence) / RATE + 3
