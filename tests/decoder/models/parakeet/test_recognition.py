"""The default profile, with the real Parakeet, on real speech."""

import itertools
import re

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from kiku.decoder import Recognizer
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.decoder.pipeline.stream import SpeculativeFinal
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.labels import label_correct_words
from kiku.training.scoring import compute_wer, count_errors, normalize_english
from support.recordings import transcribe_online

RATE = 16_000


@pytest.fixture(scope="module")
def balanced(default_recognizer):
    return default_recognizer


def join_text(recognizer, audio, transcribe=transcribe_online):
    return " ".join(final.text for final in transcribe(recognizer, audio))


def test_partials_and_finals_are_written_out(balanced, sample):
    recognized = list(balanced.transcribe(sample, partials=True))
    assert [(each.text, each.language) for each in recognized if each.final] == [
        ("The quick brown fox jumps over the lazy dog.", "en"),
        ("You can read these words while I am still speaking.", "en"),
    ]
    last_partials = [a for a, b in itertools.pairwise(recognized) if b.final]
    finals = [each.text for each in recognized if each.final]
    assert [normalize_english(each.text) for each in last_partials] == list(
        map(normalize_english, finals)
    )
    assert last_partials[0].text.startswith("The") and last_partials[1].text.endswith(".")


def test_words_lie_where_a_letter_model_finds_them_and_end_with_their_sound(
    balanced, fast_recognizer, sample
):
    audio = read_audio(sample)
    both = balanced.transcribe(audio), fast_recognizer.transcribe(audio)
    for final, plain in zip(*both, strict=True):
        for word, other in zip(final.words, plain.words, strict=True):
            assert word.start == pytest.approx(other.start, abs=0.2)
        end = round(final.words[-1].end * RATE)
        assert abs(audio[end - RATE // 10 : end]).max() > 0.01
        assert abs(audio[end + RATE // 20 : end + RATE // 2]).max() < 0.01


@pytest.mark.parametrize(
    ("profile", "limit"), [("fast", 0.33), ("balanced", 0.11), ("accurate", 0.11)]
)
def test_each_profile_keeps_under_its_error_rate_and_ranks_its_errors_low(profile, limit, corpora):
    recognizer, counts, right, confidences = Recognizer(profile), [], [], []
    for name, stride in (("read", 12), ("everyday", 12), ("accent", 24), ("calls", 6)):
        for clip in read_data_directory(corpora / name)[1::stride]:
            words = [w for f in recognizer.transcribe(clip.path) for w in f.words if not w.filler]
            counts.append(count_errors(clip.text, " ".join(word.word for word in words)))
            right += label_correct_words(clip.text, [word.word for word in words]).tolist()
            confidences += [word.confidence for word in words]
    assert compute_wer(counts) < limit
    right, confidences = np.array(right), np.array(confidences)
    ranked_right = mannwhitneyu(confidences[right], confidences[~right]).statistic
    assert ranked_right / (right.sum() * (~right).sum()) > 0.8
    assert confidences.mean() == pytest.approx(right.mean(), abs=0.06)


@pytest.fixture(scope="module")
def live_call(balanced, corpora):
    """A call, and its partials and finals."""
    call = read_data_directory(corpora / "calls")[2]
    return call, list(balanced.transcribe(call.path, partials=True))


def test_the_turns_of_a_call_end_sooner_than_a_fixed_silence(live_call):
    finals = [each for each in live_call[1] if each.final and each.words]
    assert np.median([final.audio_time - final.words[-1].end for final in finals]) < 0.65


def test_the_last_partials_of_a_call_are_nearly_as_good_as_its_finals(live_call):
    call, recognized = live_call
    last = {each.utterance: each.text for each in recognized if not each.final}
    finals = count_errors(call.text, " ".join(each.text for each in recognized if each.final))
    assert count_errors(call.text, " ".join(last.values())).errors <= finals.errors + 6
    assert {each.language for each in recognized if each.final} == {"en"}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lost-turn.flac", "name is \\w+ Garcia"),
        ("three-x4.flac", "^3333"),
        ("five-x12.flac", "^5{12}\\.?$"),
        ("stop-x5.flac", "(?i)^(stop\\W*){5}$"),
        ("digits-40000007.flac", "^40000007\\.?$"),
        ("digits-4222089.opus", "^4222089\\.?$"),
        ("vosk-test.wav", "^10001\\W+90210\\W+01803\\W*$"),
        ("number-105012.flac", "105,012"),
        ("time-905.flac", "9:05 pm"),
        ("two-x4-no-speech.flac", "^2222"),
        ("letters-wyatu.flac", "^W Y A T U 77 77"),
        ("score-21-19-1.flac", "21-19"),
        ("version-then-size-1.flac", "3\\.1 70B"),
        ("email-1.flac", " anna\\.smith@example\\.com"),
        ("email-2.flac", " peter@example\\.com"),
        ("es-euros.flac", "324,50 euros"),
        ("last-words-dropped.mp4", "that news,? and a garland"),
        ("jazz-10db-last-words.flac", "(?i)that news\\W+and a garland"),
        ("jazz-phantom-word.flac", "else he said.$"),
        ("wake-words-dropped.flac", "^(Jarvis\\W+){3}(Computer\\W*){2}$"),
        ("yes-no-dropped.flac", "(?i)^jarvis\\W+(yes\\W+no\\W+){2}stop\\W*$"),
        ("short-russian-2.flac", "^Ну\\W+так\\W+что\\W+ли\\W*$"),
        ("russian-after-english.flac", "Садитесь, я подвезу вас на машине.$"),
        ("russian-inside-english-1.flac", "lady. Пришло время пойти на риск. Student"),
        ("english-word-inside-spanish-1.flac", "(?i)mediocres. computer\\W+aquellos"),
        ("okay-before-french.flac", "^Okay\\W"),
        ("german-last-words-lost.flac", "benannte \\w+.Zeichen"),
        ("repeat-at-cut.flac", "thinking,? you know,? sometimes"),
        ("portuguese-um-1.flac", "^Eu vi um carro.$"),
        ("german-translated.mp3", "^Dieses Fahrrad gehört nicht mir.$"),
    ],
)
@pytest.mark.parametrize("transcribe", [transcribe_online, Recognizer.transcribe])
def test_hard_recordings_come_out_right(balanced, corpora, name, expected, transcribe):
    assert re.search(expected, join_text(balanced, corpora.parent / "faults" / name, transcribe))


def test_a_turn_is_not_lost_after_another_voice(balanced, corpora):
    audio = read_audio(read_data_directory(corpora / "long")[1].path)[: 90 * RATE]
    assert "might i not say so" in join_text(balanced, audio[72 * RATE :]).lower()


def test_a_stream_follows_a_change_of_language_in_partials_and_finals(balanced, corpora, sample):
    russian = read_audio(read_data_directory(corpora / "languages" / "ru")[1].path)
    audio = np.concatenate([russian, np.resize(russian[-1600:], RATE), read_audio(sample)])
    recognized = list(balanced.transcribe(audio, partials=True))
    assert [each.language for each in recognized if each.final and each.words] == ["ru", "en", "en"]
    last_partials = [a.text for a, b in itertools.pairwise(recognized) if b.final and not a.final]
    assert re.search("[а-я]", last_partials[0]) and "brown fox" in last_partials[1].lower()


def test_a_code_holds_the_search_to_its_language(balanced, corpora):
    russian = read_data_directory(corpora / "languages" / "ru")[1]
    finals = list(balanced.transcribe(russian.path, language="en"))
    assert not any(re.search("[а-я]", final.text) for final in finals)
    assert {final.language for final in finals} <= {"en"}


def test_most_cuts_in_unbroken_speech_lose_and_add_no_word(balanced, corpora):
    clips = sorted(read_data_directory(corpora / "read"), key=lambda clip: -len(clip.text))[:2]
    for clip in clips:
        texts = [
            each.text for each in transcribe_online(balanced, clip.path, longest_utterance_s=4)
        ]
        changes = count_errors(join_text(balanced, clip.path), " ".join(texts))
        assert len(texts) > 3 and changes.deletions + changes.insertions <= len(texts) / 2


def test_casual_talk_has_fewer_errors_and_its_fillers_only_in_verbatim(
    balanced, fast_recognizer, corpora
):
    talk = read_data_directory(corpora / "spontaneous")[1]
    finals = list(balanced.transcribe(talk.path))
    parakeet = count_errors(talk.text, " ".join(final.text for final in finals))
    alone = count_errors(talk.text, join_text(fast_recognizer, talk.path))
    assert compute_wer([parakeet]) < 0.5 * compute_wer([alone])
    words = [word for final in finals for word in final.words]
    assert {"uh", "um"} & {word.word for word in words if word.filler}
    assert not {"uh", "um"} & {w.word.lower().strip(",.") for w in words if not w.filler}
    assert all(a.start <= a.end <= b.start for a, b in itertools.pairwise(words))


def test_clipped_speech_is_recognized(balanced, corpora):
    clip = read_data_directory(corpora / "read")[3]
    distorted = np.clip(50 * read_audio(clip.path), -1, 1)
    counts = count_errors(clip.text, join_text(balanced, distorted))
    assert counts.deletions < counts.words / 3


def test_speech_that_resumes_cancels_the_speculative_final(balanced, sample):
    decoder = OnlineStream(balanced._models, StreamOptions(endpoint_silence_s=5))
    decoder.partials = False
    decoder.push_samples(read_audio(sample))
    decoder.close_input()
    outputs = []
    while decoder.has_work:
        outputs += advance_streams([decoder])[0]
    [endpoint] = [each for each in outputs if isinstance(each, FinalJob)]
    assert next(each for each in outputs if isinstance(each, SpeculativeFinal)).job.cancelled
    assert endpoint.compute_final().text.startswith("The quick")


def test_no_words_in_cries_crows_fire_or_a_cafe(balanced, corpora):
    sounds = [read_audio(path) for path in sorted((corpora / "sounds").glob("*.flac"))]
    cafe = read_audio(corpora / "noise" / "coffee-shop.flac")
    sounds += [cafe[start:][: 12 * RATE] for start in (0, 200, 640)]
    assert [join_text(balanced, sound) for sound in sounds] == [""] * len(sounds)


def test_a_rare_word_alone_is_not_taken_for_babble(balanced, corpora):
    takes = [each for each in read_data_directory(corpora / "keywords") if each.text == "snowboy"]
    texts = filter(None, (join_text(balanced, take.path) for take in takes[:10]))
    assert len(list(itertools.islice(texts, 8))) == 8


def test_no_words_in_silence_tones_or_clicks(balanced):
    time = np.arange(2 * RATE) / RATE
    tone = np.sin(2 * np.pi * 440 * time) * (time % 0.5 > 0.25)
    sounds = np.concatenate([0 * time, 0.3 * tone, np.arange(2 * RATE) % 3100 == 0])
    assert not any(each.words for each in balanced.transcribe(sounds, partials=True))


def test_one_word_answers_are_recognized(balanced, corpora):
    answers = [each for each in read_data_directory(corpora / "an4-train") if " " not in each.text]
    for answer in {each.text: each for each in answers}.values():
        assert count_errors(answer.text, join_text(balanced, answer.path)).errors == 0
