"""Phrases, near misses and long lists with Parakeet."""

import pytest

from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE


@pytest.fixture(scope="module")
def transcribe(default_recognizer):
    def transcribe_audio(audio, words=None):
        finals = [*default_recognizer.transcribe(audio, words=words, alternatives=3)]
        assert all(each.alternatives[0].text == each.text for each in finals if each.words)
        return " ".join(each.text for each in finals)

    return transcribe_audio


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("Chandra Shekhar Solanki", "Superintendent Chandra Shekhar Solanki said"),
        ("SOLANKI HOLDINGS\nPOLICE SUPERINTENDENT\nINSPECTOR", "Solanki said the accused"),
    ],
)
def test_a_phrase_is_found_whole_or_by_its_rare_words(transcribe, corpora, words, expected):
    assert expected in transcribe(corpora.parent / "faults" / "full-name.flac", words)


def test_a_near_miss_is_corrected_but_another_drug_is_not_written(transcribe, corpora):
    path = corpora.parent / "faults" / "drugs.flac"
    assert "aspirin, ramipril, and simvastatin." in transcribe(path, path.with_suffix(".txt"))
    text = transcribe(path, "lovastatin\natorvastatin\nlisinopril\nenalapril")
    assert text == transcribe(path)


def test_a_long_list_leaves_ordinary_words_unchanged(transcribe, corpora):
    directory = corpora / "earnings"
    samples = read_audio(directory / "audio" / "4320211-1630005.mp3")
    samples = samples[96 * SAMPLE_RATE : 105 * SAMPLE_RATE]
    text = transcribe(samples, directory / "bias_list.txt")
    assert "cooperation" in text and text == transcribe(samples)


def test_the_lowest_boost_removes_the_bonus_of_a_near_miss(transcribe, corpora):
    path = corpora.parent / "faults" / "drugs.flac"
    assert transcribe(path, "simvastatin :-10") == transcribe(path)
