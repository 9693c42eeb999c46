"""The contract between the pipeline and every speech model, tested on digit strings."""

import contextlib
import dataclasses
import itertools
import re

import numpy as np
import pytest

from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.grammar.parsing import parse_grammar
from kiku.decoder.custom.words.entries import MAX_ENTRIES, parse_words
from kiku.decoder.engine import Engine
from kiku.decoder.models.interface import Cancelled, Segment
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.decoder.pipeline.sync_runner import BlockingStream, transcribe_blocks
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.filter_bank import FRAME_SAMPLES
from support.digit_models import DIGITS, read_digit_strings, train_hmm, write_kaldi_directory
from support.resource_limits import limit_resources

RATE = 16_000
NUMERALS = {word: str(max(number - 1, 0)) for number, word in enumerate(DIGITS)} | {"o": "0"}


@pytest.fixture(scope="module")
def strings(corpora):
    return read_digit_strings(corpora / "an4-train")[::2][:90]


@pytest.fixture(scope="module", params=["parakeet", "wav2vec2", "hmm"])
def engine(request, strings, tmp_path_factory):
    if request.param != "hmm":
        return Engine("balanced" if request.param == "parakeet" else "fast")
    directory = tmp_path_factory.mktemp("hmm")
    data = write_kaldi_directory(
        directory / "data", [(item.id, item.path, item.text) for item in strings]
    )
    return Engine(model=str(train_hmm(data, directory / "model")))


@pytest.fixture(scope="module")
def utterances(strings):
    """Three utterances of one speaker: their words and their samples."""
    long = [item for item in strings if len(item.text.split()) >= 5][:3]
    return [(item.text.split(), read_audio(item.path)) for item in long]


@pytest.fixture(scope="module")
def audio(utterances):
    return np.concatenate([np.append(x, np.resize(x[:1600], 3 * RATE // 2)) for _, x in utterances])


@pytest.fixture(scope="module")
def events(engine, audio):
    return decode_chunks(engine.get_models(), [audio])


def decode_chunks(models, chunks):
    stream = BlockingStream(models, StreamOptions(), partials=True)
    return [
        item for chunk in chunks for item in stream.feed_samples(chunk)
    ] + stream.finish_stream()


def filter_finals(hypotheses):
    return [item for item in hypotheses if item.final]


def normalize_digits(words):
    tokens = re.findall(r"[a-z]+|\d", " ".join(words).lower())
    return "".join(NUMERALS.get(token, token) for token in tokens)


def create_segment(model, samples):
    frame_count = len(samples) // FRAME_SAMPLES
    segment = Segment(0, samples[: frame_count * FRAME_SAMPLES], np.zeros(frame_count, bool))
    return dataclasses.replace(segment, context=model.encode_chunk(segment))


def create_final_pass(model, samples, alternative_count=0):
    return model.create_final_pass(create_segment(model, samples), alternative_count)


def test_each_utterance_has_partials_and_then_a_correct_final(events, utterances):
    assert [normalize_digits([f.text]) for f in filter_finals(events)] == [
        normalize_digits(words) for words, _ in utterances
    ]
    for index, group in itertools.groupby(events, lambda item: item.utterance):
        *partials, last = group
        assert last == filter_finals(events)[index] and partials and not filter_finals(partials)


def test_word_times_increase_and_cover_speech(events, audio):
    words = [word for final in filter_finals(events) for word in final.words]
    assert all(a.start < a.end <= b.start for a, b in itertools.pairwise(words))
    for word in words:
        assert audio[int(word.start * RATE) : int(word.end * RATE)].std() > 3 * audio[:1600].std()
        assert 0 < word.confidence <= 1


def test_stable_words_are_never_retracted(engine, utterances):
    continuous = np.concatenate([samples for _, samples in utterances])
    partials = [item for item in decode_chunks(engine.get_models(), [continuous]) if not item.final]
    assert max(item.stable for item in partials) > 0
    for earlier, later in itertools.pairwise(partials):
        if earlier.utterance == later.utterance:
            assert later.stable >= earlier.stable
            assert later.words[: earlier.stable] == earlier.words[: earlier.stable]


def test_finals_are_the_same_from_a_file_without_partials(engine, audio, events):
    from_file = transcribe_blocks(engine.get_models(), StreamOptions(), [audio])
    assert [item.words for item in from_file] == [item.words for item in filter_finals(events)]


def test_results_do_not_depend_on_chunk_size_batching_threads_or_the_order_of_finals(
    engine, audio, events
):
    boundaries = np.cumsum(np.random.default_rng(0).choice([0, 1, 319, 777, 9001], 100))
    stream, *others = (OnlineStream(engine.get_models(), StreamOptions()) for _ in range(3))
    others[0].push_samples(3 * audio[RATE : 5 * RATE])
    others[1].push_samples(30 * audio[3 * RATE :: -1])
    for each in (stream, *others):
        each.thread_count = 2
    outputs = []

    def decode_pending():
        while stream.has_work:
            outputs.extend(
                advance_streams([stream, *(each for each in others if each.has_work)])[0]
            )

    for chunk in np.split(audio, boundaries):
        stream.push_samples(chunk)
        decode_pending()
    stream.close_input()
    decode_pending()
    for output in reversed(outputs):
        if isinstance(output, FinalJob):
            output.compute_final()
    batched = [item.compute_final() if isinstance(item, FinalJob) else item for item in outputs]
    assert [item for item in batched if hasattr(item, "words")] == events


def test_cancelled_final_pass_can_be_rerun(engine, utterances):
    words, samples = utterances[0]
    final_pass = create_final_pass(engine.model, samples)

    def raise_cancelled():
        raise Cancelled

    with contextlib.suppress(Cancelled):  # A fast model need not check for cancellation.
        final_pass.compute_transcript(raise_cancelled)
    assert normalize_digits(
        word.word for word in final_pass.compute_transcript().words
    ) == normalize_digits(words)


def test_alternatives_start_with_the_text_and_differ(engine, utterances):
    transcript = create_final_pass(engine.model, utterances[0][1], 3).compute_transcript()
    texts = [item.text for item in transcript.alternatives]
    assert texts[0] == " ".join(word.word for word in transcript.words if not word.filler)
    assert len(set(texts)) == len(texts) <= 3
    assert 0 < sum(item.confidence for item in transcript.alternatives) < 1.0001


def test_background_noise_yields_no_words(engine, utterances):
    noise = np.resize(utterances[0][1][:1600], RATE)
    assert not create_final_pass(engine.model, noise).compute_transcript().words
    assert engine.model.find_words(create_segment(engine.model, noise)) == []


def test_word_search_and_forced_alignment_agree_on_times(engine, utterances):
    words, samples = utterances[0]
    aligned, low_confidence = engine.model.align_words(samples, words, lambda _: None)
    assert [word.word for word in aligned] == words and not low_confidence
    spans = engine.model.find_words(create_segment(engine.model, samples))
    assert spans[0][0] == pytest.approx(aligned[0].start, abs=0.25)
    assert spans[-1][1] == pytest.approx(aligned[-1].end, abs=0.25)


def test_hotword_is_written_in_the_users_spelling(engine, utterances):
    words, samples = utterances[0]
    customization = Customization(words=parse_words(f"Zq-Code = {words[2]}", "words"))
    [final] = transcribe_blocks(engine.get_models(customization), StreamOptions(), [samples])
    assert "Zq-Code" in final.text


def test_maximum_list_of_part_numbers_is_cheap_and_still_recognized(engine, utterances):
    words, samples = utterances[0]
    letters = itertools.cycle(itertools.product("ABCDEFGHJKLMNPRSTUVW", repeat=2))
    lines = ["{}{}-{}".format(*next(letters), n) for n in range(1001, 1000 + MAX_ENTRIES)]
    entries = parse_words("\n".join([*lines, f"Zq-Code = {words[2]} :5"]), "words")
    with limit_resources(memory_mb=500, cpu_s=60):
        models = engine.get_models(Customization(words=entries))
    [final] = transcribe_blocks(models, StreamOptions(), [samples])
    assert "Zq-Code" in final.text


def test_a_grammar_fills_its_slots_and_rejects_other_speech(engine, utterances):
    (words, samples), (_, other) = utterances[:2]
    rule = f"public <s> = ({' | '.join(DIGITS)}) {{first}} {' '.join(words[1:])};"
    models = engine.get_models(Customization(grammar=parse_grammar(rule, "grammar")))
    [inside], [outside] = (
        transcribe_blocks(models, StreamOptions(), [x]) for x in (samples, other)
    )
    assert (inside.text, inside.slots) == (" ".join(words), {"first": words[0]})
    assert outside.rejected and not outside.words
