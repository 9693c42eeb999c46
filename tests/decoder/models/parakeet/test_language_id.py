"""Language identification and short utterances, with the real Parakeet."""

import numpy as np
import pytest

from kiku.decoder.models.parakeet.language_id import LanguageTracker
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from support.recordings import transcribe_online


def observe_text(recognizer, text, log_prob=0.0, tracker=None):
    network = recognizer._models.speech.network
    words = [np.array(network.tokenize_text(word), np.int32) for word in text.split()]
    return (tracker or LanguageTracker()).observe_words([(word, log_prob) for word in words])


@pytest.mark.parametrize("text", ["Jarvis", "No", "стоп"])
def test_one_word_does_not_change_the_language(default_recognizer, text):
    assert observe_text(default_recognizer, text).language == "en"


def test_only_confident_words_change_the_language_and_it_then_persists(default_recognizer):
    text = "Ich habe heute keine Zeit"
    assert observe_text(default_recognizer, text, log_prob=-5.0).language == "en"
    german = observe_text(default_recognizer, text).start_utterance()
    assert observe_text(default_recognizer, "Okay", tracker=german).language == "de"


@pytest.mark.parametrize(
    ("name", "language"), [("russian-called-uk-1.flac", "ru"), ("portuguese-um-1.flac", "pt")]
)
def test_short_sentence_gets_its_language(default_recognizer, corpora, name, language):
    path = corpora.parent / "faults" / name
    [offline], [online] = (
        default_recognizer.transcribe(path),
        transcribe_online(default_recognizer, path),
    )
    for final in (offline, online):
        assert (final.language, final.unknown_language) == (language, False)


def test_a_run_of_one_word_answers_stays_english(default_recognizer, corpora):
    finals = default_recognizer.transcribe(corpora.parent / "faults" / "yes-no-dropped.flac")
    assert {final.language for final in finals} == {"en"}


def test_greek_gets_its_final_sigma(default_recognizer, corpora):
    clips = read_data_directory(corpora / "more-languages")
    clip = next(each for each in clips if each.id.startswith("el-") and "ο Βασιλιάς" in each.text)
    [final] = default_recognizer.transcribe(read_audio(clip.path))
    assert "ο βασιλιάς" in final.text.lower()


def test_undecoded_speech_needs_more_evidence_after_many_utterances_in_a_known_language():
    undecoded = {"log_tokens": 0.0, "log_speech_frames": 4.0}
    early, late = (
        LanguageTracker(unknown_log_odds=-10.0, known_count=count)
        .observe_unknown_features(undecoded)
        .unknown_log_odds
        for count in (1, 20)
    )
    assert late == pytest.approx(early - 1.5)


def test_unknown_language_persists_and_needs_more_evidence_after_a_known_one():
    features = {"log_tokens": 2.0, "log_speech_frames": 3.0}

    def get_log_odds(previous_log_odds):
        tracker = LanguageTracker(unknown_log_odds=previous_log_odds)
        return tracker.observe_unknown_features(features).unknown_log_odds

    at_start = get_log_odds(LanguageTracker().unknown_log_odds)
    assert get_log_odds(-10.0) + 2 < at_start < get_log_odds(10.0) - 2
