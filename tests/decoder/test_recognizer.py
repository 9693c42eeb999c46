"""The real models, through the public API."""

import io
import itertools

import numpy as np
import pytest
import soxr

from kiku.clients.transcripts import format_transcript
from kiku.decoder import AudioError, ModelError, Recognizer
from kiku.dsp.audio_reader import read_audio
from kiku.training.scoring import normalize_english
from support.recordings import convert_audio

RATE = 16_000
SENTENCES = [
    "the quick brown fox jumps over the lazy dog",
    "you can read these words while i am still speaking",
]


@pytest.fixture(scope="module")
def audio(sample):
    return read_audio(sample)


@pytest.fixture(scope="module")
def events(fast_recognizer, audio):
    return streamed(fast_recognizer, [audio])


def streamed(recognizer, chunks, **options):
    stream = recognizer.stream(**options)
    return [each for chunk in chunks for each in stream.feed(chunk)] + stream.finish()


def finals(hypotheses):
    return [each for each in hypotheses if each.final]


def test_each_utterance_has_partials_and_then_exactly_one_final(events):
    assert [final.text for final in finals(events)] == SENTENCES
    for number, group in itertools.groupby(events, lambda each: each.utterance):
        *partials, last = group
        assert last == finals(events)[number]
        assert len(partials) > 3 and not finals(partials)


def test_word_times_rise_and_lie_where_the_sound_is(events, audio):
    words = [word for final in finals(events) for word in final.words]
    assert all(a.start < a.end <= b.start for a, b in itertools.pairwise(words))
    for word in words:
        assert np.abs(audio[int(word.start * RATE) : int(word.end * RATE)]).max() > 0.02
        assert 0 < word.confidence <= 1


def test_nothing_depends_on_how_the_audio_is_chopped(fast_recognizer, audio, events):
    cuts = np.cumsum(np.random.default_rng(1).choice([0, 1, 319, 777, 9001], 100))
    assert streamed(fast_recognizer, np.split(audio, cuts)) == events


def test_finals_are_the_same_from_a_file_without_partials(fast_recognizer, sample, events):
    from_file = fast_recognizer.transcribe(sample)
    assert [each.words for each in from_file] == [each.words for each in finals(events)]


def test_stable_words_are_never_taken_back(fast_recognizer, corpora):
    talk = read_audio(sorted((corpora / "spontaneous").rglob("*.flac"))[0])[: 10 * RATE]
    partials = [each for each in streamed(fast_recognizer, [talk]) if not each.final]
    pairs = [(a, b) for a, b in itertools.pairwise(partials) if a.utterance == b.utterance]
    assert max(a.stable for a, _ in pairs) > 5
    assert any(a.words != b.words[: len(a.words)] for a, b in pairs)
    for earlier, later in pairs:
        assert later.stable >= earlier.stable
        assert later.words[: earlier.stable] == earlier.words[: earlier.stable]


def test_clip_that_ends_on_its_last_word_keeps_it_once(fast_recognizer, audio, events):
    sentence = audio[: int(finals(events)[1].words[0].start * RATE) - RATE // 2]
    last_sound = np.flatnonzero(abs(sentence) > 0.005)[-1]
    stream = fast_recognizer.stream(partials=False)
    recognized = stream.feed(sentence[:last_sound]) + stream.finish()
    assert [each.text for each in recognized] == SENTENCES[:1]
    assert stream.finish() == []


def test_flush_ends_the_utterance_and_the_stream_goes_on(fast_recognizer, audio, events):
    fox = finals(events)[0].words[3]
    cut = int((fox.end + 0.04) * RATE)
    stream = fast_recognizer.stream(partials=False)
    assert [each.text for each in stream.feed(audio[:cut]) + stream.flush()] == [
        "the quick brown fox"
    ]
    rest = stream.feed(audio[cut:]) + stream.finish()
    assert [each.text for each in rest] == ["jumps over the lazy dog", SENTENCES[1]]


def test_unbroken_speech_is_cut_between_words(fast_recognizer, audio):
    pieces = list(fast_recognizer.transcribe(audio, longest_utterance_s=2.5))
    assert len(pieces) > 2
    assert " ".join(each.text for each in pieces) == " ".join(SENTENCES)


def test_speech_that_is_30_db_quieter_is_recognized(fast_recognizer, audio):
    quiet = np.rint(audio * 32768 / 31.6).astype(np.int16)
    assert [each.text for each in fast_recognizer.transcribe(quiet)] == SENTENCES


def test_floats_on_the_scale_of_32_bit_integers_are_not_clipped(fast_recognizer, fox):
    assert [each.text for each in fast_recognizer.transcribe(fox * 2**31)] == SENTENCES[:1]


@pytest.mark.parametrize("gain", [1 / 18, 1 / 45, 1 / 150])
def test_quiet_speaker_after_a_loud_one_is_recognized(default_recognizer, audio, gain):
    both = np.concatenate([audio[: 4 * RATE], audio[4 * RATE :] * gain, np.zeros(RATE)]).tolist()
    recognized = default_recognizer.transcribe(both, endpoint_silence_s=3)
    assert (
        normalize_english(" ".join(each.text for each in recognized)) == " ".join(SENTENCES).split()
    )


def test_alternatives_start_with_the_text(fast_recognizer, fox):
    first = next(fast_recognizer.transcribe(fox, alternatives=3))
    texts = [each.text for each in first.alternatives]
    assert texts[0] == first.text and len(set(texts)) == len(texts) > 1
    assert 0.9 < sum(each.confidence for each in first.alternatives) < 1.0001


@pytest.mark.parametrize(
    ("samples", "complaint"),
    [(np.zeros((9, 2)), "mono"), (np.array([np.nan]), "NaN"), (b"RIFF", "frombuffer")],
)
def test_bad_samples_are_refused_by_cause(fast_recognizer, samples, complaint):
    with pytest.raises(AudioError, match=complaint):
        fast_recognizer.stream().feed(samples)


def test_unknown_profile_is_refused():
    with pytest.raises(ValueError, match="fast, balanced, accurate"):
        Recognizer("quick")


@pytest.fixture(scope="module")
def fox(audio):
    return audio[: 4 * RATE]


def texts(hypotheses):
    return [each.text for each in finals(hypotheses)]


@pytest.mark.parametrize("rate", [8000, 44100])
def test_samples_at_any_rate_keep_their_words_and_times(fast_recognizer, fox, events, rate):
    samples = soxr.resample(fox, RATE, rate)
    (whole,) = fast_recognizer.transcribe(samples, rate=rate)
    (live,) = streamed(fast_recognizer, np.array_split(samples, 37), rate=rate, partials=False)
    assert (whole.text, whole.words) == (SENTENCES[0], live.words)
    assert whole.words[-1].end == pytest.approx(finals(events)[0].words[-1].end, abs=0.1)


def test_a_file_object_and_bytes_give_what_the_path_gives(fast_recognizer, sample, tmp_path):
    path = convert_audio(sample, tmp_path / "index-last.m4a", "-t 4 -ar 44100")
    expected = list(fast_recognizer.transcribe(path))
    assert format_transcript(expected, "srt").endswith(
        f"\n{SENTENCES[0][:19]}\n{SENTENCES[0][20:]}\n\n"
    )
    with path.open("rb") as file:
        for given in (file, path.read_bytes()):
            assert list(fast_recognizer.transcribe(given)) == expected
        assert not file.closed


def test_a_track_is_chosen_by_its_number(fast_recognizer, sample, tmp_path):
    second = f"-ss 4 -i {sample} -map 0 -map 1 -t 4 -c:a flac"
    film = convert_audio(sample, tmp_path / "film.mkv", second)
    assert texts(fast_recognizer.transcribe(film, track=2))[0].startswith("you can read")


def test_a_stream_has_words_and_a_grammar_of_its_own(fast_recognizer, fox):
    with_word = streamed(fast_recognizer, [fox], words=["Fawkes = fox :3"], partials=False)
    assert texts(with_word) == [SENTENCES[0].replace("fox", "Fawkes")]
    (refused,) = fast_recognizer.transcribe(fox, grammar=["lights on", "lights off"])
    assert refused.rejected
    assert texts(fast_recognizer.transcribe(fox)) == SENTENCES[:1]


def test_a_streams_words_add_to_the_recognizers(fox):
    recognizer = Recognizer("fast", words=["Fawkes = fox :3"])
    (final,) = recognizer.transcribe(fox, words="Lacey = lazy :3")
    assert {"Fawkes", "Lacey"} < set(final.text.split())


@pytest.mark.parametrize(
    ("audio", "options", "error", "cause"),
    [
        (bytes(64), {}, AudioError, "np.frombuffer and rate="),
        (b"", {}, AudioError, "empty"),
        (io.StringIO("RIFF"), {}, AudioError, "binary mode"),
        ("talk.wav", {"rate": 8000}, ValueError, "says its own rate"),
        ("talk.mkv", {"track": 0}, ValueError, "from 1"),
        ([0.0], {"track": 1}, ValueError, "only a file has tracks"),
        ([0.0], {"rate": 16}, AudioError, "sample rate of 16"),
        ([0.0], {"speakers": "many"}, ValueError, "speakers must be"),
        ([0.0], {"words": ["fine", "a = "]}, ModelError, "words line 2"),
    ],
)
def test_wrong_arguments_are_refused_by_cause(fast_recognizer, audio, options, error, cause):
    with pytest.raises(error, match=cause):
        list(fast_recognizer.transcribe(audio, **options))


def test_the_recognizers_words_in_one_line_are_still_a_files_name():
    with pytest.raises(ModelError, match="names: No such file"):
        Recognizer("fast", words="names")
