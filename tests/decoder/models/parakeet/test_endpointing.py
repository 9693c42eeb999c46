"""Endpoints that follow the words, with the real Parakeet."""

import numpy as np
import pytest

from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from support.recordings import transcribe_online

RATE = 16_000


@pytest.fixture(scope="module")
def balanced(default_recognizer):
    return default_recognizer


def create_silence(seconds):
    return np.random.default_rng(0).normal(0, 3e-4, round(seconds * RATE)).astype(np.float32)


def wait_s(final):
    return final.audio_time - final.words[-1].end


@pytest.fixture(scope="module")
def fox(sample):
    return read_audio(sample)[: 4 * RATE]


@pytest.fixture(scope="module")
def lazy_start_s(balanced, fox):
    [final] = transcribe_online(balanced, fox)
    return next(word.start for word in final.words if word.word == "lazy")


@pytest.fixture(scope="module")
def hesitant(fox, lazy_start_s):
    """`fox` with a pause before "lazy"."""
    before, after = np.split(fox, [round(lazy_start_s * RATE)])
    return np.concatenate([before, create_silence(1.2), after, create_silence(1)])


@pytest.fixture(scope="module")
def hesitant_results(balanced, hesitant):
    return list(balanced.transcribe(hesitant, partials=True))


def test_a_given_silence_or_a_grammar_fixes_the_endpoint(balanced, sample):
    audio = np.concatenate([read_audio(sample)[4 * RATE :], create_silence(2)])
    assert wait_s(list(transcribe_online(balanced, audio, endpoint_silence_s=0.3))[-1]) < 0.45
    grammar = ["you can read these words while I am still speaking"]
    assert wait_s(list(transcribe_online(balanced, audio, grammar=grammar))[-1]) >= 0.75


def test_a_hesitation_after_the_does_not_break_the_sentence(balanced, hesitant, hesitant_results):
    assert len(list(transcribe_online(balanced, hesitant, endpoint_silence_s=0.8))) == 2
    assert sum(each.final for each in hesitant_results) == 1


def test_a_number_that_is_read_in_groups_comes_in_one_final(balanced, corpora):
    takes = {each.text: each for each in read_data_directory(corpora / "digits")[:200]}
    parts = [create_silence(1)]
    for group in ("four one five", "nine two six", "three eight five seven"):
        for digit in group.split():
            parts += [read_audio(takes[digit].path), create_silence(0.05)]
        parts.append(create_silence(1.0))
    assert (
        len(list(transcribe_online(balanced, np.concatenate(parts), endpoint_silence_s=0.8))) == 3
    )
    [final] = transcribe_online(balanced, np.concatenate(parts))
    assert "".join(filter(str.isdigit, final.text)) == "4159263857"


def test_a_cut_for_length_leaves_no_stop_no_capital_and_no_word_twice(balanced, sample):
    finals = list(
        transcribe_online(balanced, read_audio(sample)[: 4 * RATE], longest_utterance_s=2)
    )
    assert len(finals) > 1
    text = " ".join(final.text for final in finals).replace(",", "")
    assert text.startswith("The quick brown fox jumps over the lazy dog") and text.count("dog") == 1


def test_a_cut_for_length_between_two_sentences_keeps_the_stop_and_the_capital(balanced, sample):
    audio = read_audio(sample)
    first, second = transcribe_online(balanced, audio)
    end, start = first.words[-1].end + 0.1, second.words[0].start - 0.05
    hasty = np.concatenate([audio[: round(end * RATE)], audio[round(start * RATE) :]])
    finals = transcribe_online(balanced, hasty, longest_utterance_s=end + 1.2)
    assert [final.text for final in finals] == [first.text, second.text]


def test_a_cut_for_length_in_a_hesitation_leaves_no_stop_and_no_capital(
    balanced, fox, lazy_start_s
):
    hesitant = np.insert(fox, round(lazy_start_s * RATE), create_silence(1.0))
    finals = transcribe_online(balanced, hesitant, longest_utterance_s=lazy_start_s + 0.6)
    first, second = (final.text for final in finals)
    assert (first, second.rstrip(".,")) == ("The quick brown fox jumps over the", "lazy dog")


def test_a_partial_in_a_pause_has_the_end_of_turn_probability(hesitant_results, lazy_start_s):
    *partials, final = hesitant_results
    hesitation, end = (each for each in partials if each.end_of_turn_probability is not None)
    assert hesitation.end_of_turn_probability < 0.6 < end.end_of_turn_probability
    assert hesitation.audio_time < lazy_start_s + 0.5
    assert end.audio_time < final.words[-1].end + 0.5
    assert partials.index(end) > partials.index(hesitation) + 1


def test_the_last_partial_before_a_forced_split_has_no_later_words(balanced, sample):
    audio = read_audio(sample)[: 4 * RATE]
    results = list(balanced.transcribe(audio, partials=True, longest_utterance_s=2.5))
    *_, partial, final = (each for each in results if each.utterance == 0)
    assert results[-1].utterance > 0 and 0 < len(partial.words) <= len(final.words)
