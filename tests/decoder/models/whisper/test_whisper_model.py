"""Tests of the real Whisper model, through the pipeline."""

import dataclasses
import itertools

import numpy as np
import pytest

from kiku.decoder import ModelError
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.grammar.parsing import parse_grammar
from kiku.decoder.custom.words.entries import parse_words
from kiku.decoder.models.interface import Cancelled, Segment
from kiku.decoder.models.whisper.cache_path import is_converted
from kiku.decoder.models.whisper.hotwords import WhisperHotwords
from kiku.decoder.models.whisper.model import load_whisper
from kiku.decoder.models.whisper.words import decode_characters
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.sync_runner import transcribe_blocks
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from kiku.training.scoring import count_errors, split_characters


@pytest.fixture(scope="module")
def whisper():
    return load_whisper()


@pytest.fixture(scope="module")
def load_sentence(corpora):
    def load_sentence(language, words):
        sentences = read_data_directory(corpora / "languages" / language)
        [sentence] = [each for each in sentences if words in each.text]
        return sentence.text, read_audio(sentence.path)

    return load_sentence


def transcribe_with_whisper(whisper, language, blocks, words="", partials=False):
    model = whisper.apply_customization(
        Customization(language=language, words=parse_words(words, "w"))
    )
    options = StreamOptions(alternatives=3)
    return list(transcribe_blocks(ModelSet(model), options, blocks, partials=partials))


def create_segment(samples):
    return Segment(0, samples, np.zeros(len(samples) // 160, bool), True, True)


def test_chinese_is_simplified_and_identical_streamed_and_offline(whisper, load_sentence):
    text, samples = load_sentence("zh", "法国一些装甲")
    [final] = transcribe_with_whisper(whisper, "zh", [samples])
    assert count_errors(text, final.text, split_characters).errors <= 2
    assert " " not in final.text and len(final.words) > 10
    assert final.alternatives[0].text == final.text

    *partials, live = transcribe_with_whisper(
        whisper, "zh", np.array_split(samples, 37), partials=True
    )
    assert live == final
    assert partials and not any(each.final for each in partials)
    for before, after in itertools.pairwise(partials):
        assert after.stable >= before.stable
        assert after.words[: before.stable] == before.words[: before.stable]


def test_words_that_two_decodings_agree_on_are_stable(whisper, load_sentence):
    _, samples = load_sentence("zh", "法国一些装甲")
    decoder = whisper.apply_customization(Customization(language="zh")).create_streaming_decoder(
        create_segment(np.zeros(0, np.float32))
    )
    first, second, third = map(decoder.compute_partial, np.split(samples, [48_000, 72_000]))
    assert 0 == first.stable_count < second.stable_count < third.stable_count < len(third.words)
    assert third.words[: second.stable_count] == second.words[: second.stable_count]


def test_japanese_has_no_repetition_and_uses_hotword_spellings(whisper, load_sentence):
    _, samples = load_sentence("ja", "ブラッシング")  # in a short window it tends to loop
    [final] = transcribe_with_whisper(whisper, "ja", [samples], words="毛羽立ち\nCHUI = 注意")
    assert final.text.replace("、", "") == "ブラッシングすると毛羽立ちやすいのでCHUIが必要です。"


def test_sentence_remainder_after_a_forced_split_is_not_skipped(whisper, load_sentence):
    remainder, next_sentence = (
        load_sentence("ja", "ブラッシング")[1][30_000:],
        load_sentence("ja", "この雑誌")[1],
    )
    samples = np.concatenate([remainder / remainder.std(), next_sentence / next_sentence.std()])
    segment = dataclasses.replace(create_segment(samples), starts_sentence=False)
    final_pass = whisper.apply_customization(Customization(language="ja")).create_final_pass(
        segment, 0
    )
    text = "".join(word.word for word in final_pass.compute_transcript().words)
    assert text.count("注意が必要") == text.count("雑誌") == 1


def test_language_is_identified_and_words_have_timestamps(whisper, fast_recognizer, sample):
    samples = read_audio(sample)[:60_000]
    transcript = whisper.create_final_pass(create_segment(samples), 0).compute_transcript()
    [reference] = fast_recognizer.transcribe(samples)
    assert transcript.language == "en"
    for word, other in zip(transcript.words, reference.words, strict=True):
        assert word.start < (other.start + other.end) / 2 < word.end
        assert word.confidence > 0.5


def test_no_words_in_a_cry_a_cafe_or_silence(whisper, corpora):
    cry = read_audio(corpora / "sounds" / "baby-1-60997-B.flac")
    cafe = read_audio(corpora / "noise" / "coffee-shop.flac")[:80_000]
    model = whisper.apply_customization(Customization(language="ja"))
    for sound in (cry, cafe, np.zeros(160, np.float32)):
        assert not model.create_final_pass(create_segment(sound), 0).compute_transcript().words


def test_cancelled_final_pass_stops(whisper, sample):
    def cancel_work():
        raise Cancelled

    with pytest.raises(Cancelled):
        whisper.create_final_pass(create_segment(read_audio(sample)), 0).compute_transcript(
            cancel_work
        )


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("나는 cube control, Cube Controller", "나는 kubectl, Cube Controller"),
        ("いいさんとカードとカー", "イさんとカードとCar"),
        ("はい いい さん", "はいイさん"),
        ("KUBECTLを", "kubectlを"),
    ],
)
def test_a_form_is_respelled_only_as_a_whole_word(whisper, before, after):
    vocabulary = whisper.task.whisper.vocabulary
    entries = parse_words("kubectl = cube control\nイさん = いいさん\nCar = カー", "w")
    decoded = decode_characters(vocabulary, vocabulary.encode_text(before), "ja")
    assert (
        "".join(
            c.text for c in WhisperHotwords(entries, vocabulary, "ja").respell_characters(decoded)
        )
        == after
    )


def test_unsupported_operation_error_names_the_language(whisper):
    assert is_converted()
    with pytest.raises(ModelError, match=r"Japanese .* cannot follow a grammar"):
        whisper.apply_customization(
            Customization(language="ja", grammar=parse_grammar("はい", "g"))
        )
    with pytest.raises(ModelError, match=r"Korean .* cannot align"):
        whisper.apply_customization(Customization(language="ko")).align_words(
            np.zeros(9), ["네"], print
        )
    with pytest.raises(ModelError, match="no language 'xx'; use one of: af, "):
        whisper.apply_customization(Customization(language="xx"))
