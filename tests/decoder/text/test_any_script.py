import random
import unicodedata

import pytest

from kiku.decoder.custom.grammar.rules import tokenize_phrase
from kiku.decoder.custom.words.respelling import Respeller, apply_matches
from kiku.decoder.custom.words.spoken_forms import SpokenEntry
from kiku.decoder.hypothesis import Word
from kiku.decoder.lm.model import get_empty_language_model
from kiku.decoder.text.hotword_forms import verbalize_hotword
from kiku.decoder.text.languages import WHISPER_LANGUAGES
from kiku.decoder.text.verbalization import verbalize_word
from kiku.training.ngrams.prose import split_sentences

WORDS = ["привет", "мой", "ёлка", "αθήνα", "नमस्ते", "สวัสดี", "がっこう", "한국어", "שָׁלוֹם", "東京"]


def get_lm_key(word, language):
    """Return `word` as it appears in a model from `kiku lm build`."""
    return " ".join(
        token for sentence in split_sentences(word, lambda _: False, language) for token in sentence
    )


@pytest.mark.parametrize("language", ["en", "ru"])
@pytest.mark.parametrize("word", WORDS)
def test_word_of_any_script_is_not_split(word, language):
    written = f"«{word.capitalize()}»,"
    assert verbalize_word(unicodedata.normalize("NFD", written), language) == ((word,),)
    assert verbalize_hotword(written, language) == [word]
    assert get_lm_key(written, language) == word


def test_english_transliterates_latin_diacritics():
    forms = [verbalize_word(word)[0] for word in ("Straße", "Łódź", "Søren", "Ærø")]
    assert forms == [("strasse",), ("lodz",), ("soren",), ("aero",)]


@pytest.mark.parametrize(
    ("written", "language", "key"),
    [
        ("“Don’t,", "en", "don't"),
        ("X-ray", "en", "x ray"),
        ("9:05", "en", "nine oh five"),
        ("Dr.", "en", "doctor"),
        ("...", "en", ""),
        ("Dr.", "de", "dr"),
        ("„Straße“,", "de", "straße"),
        ("1.200", "de", "eintausendzweihundert"),
        ("3,5", "de", ""),
        ("L’été", "fr", "l'été"),
        ("¿21?", "es", "veintiuno"),
        ("07", "ru", "ноль семь"),
        ("12", "el", ""),
        ("İzmir'de", "tr", "izmir'de"),
        ("Irmak", "tr", "ırmak"),
    ],
)
def test_lm_key_depends_on_the_language(written, language, key):
    assert get_lm_key(written, language) == key


def test_no_number_raises_in_any_language():
    rng = random.Random(0)
    for language in WHISPER_LANGUAGES:
        for digit_count in range(1, 20):
            key = get_lm_key("".join(rng.choices("0123456789", k=digit_count)), language)
            assert not any(map(str.isdigit, key))


def test_hotword_number_is_verbalized_in_the_language_or_stays_in_digits():
    assert verbalize_hotword("Gleis 12", "de") == ["gleis zwölf", "gleis 12"]
    assert verbalize_hotword("Οδός 12", "el") == ["οδός 12"]


@pytest.mark.parametrize(
    ("hotword", "language", "recognized", "expected"),
    [
        ("Яндекс Го", "ru", "в «яндекс го», да", "в «Яндекс Го», да"),
        ("МОЙ", "en", "мои мой", "мои МОЙ"),
        ("Schön", "de", "schon „schön“", "schon „Schön“"),
        ("Andie", "de", "an die andie", "an die Andie"),
        ("Kanal 5", "de", "auf kanal fünf.", "auf Kanal 5."),
        ("Zoë", "en", "ask zoe", "ask Zoë"),
    ],
)
def test_hotword_is_respelled_and_similar_words_are_not(hotword, language, recognized, expected):
    entry = SpokenEntry(hotword, tuple(verbalize_hotword(hotword, language)), False)
    words = [Word(word, index, index + 1, 1) for index, word in enumerate(recognized.split())]
    matches = Respeller([entry], get_empty_language_model(), language).find_matches(words)
    assert " ".join(word.word for word in apply_matches(words, matches)) == expected


def test_grammar_tokens_lose_the_punctuation_of_any_script():
    tokens = tokenize_phrase("「東京」。 नमस्ते। نعم؟", "phrases.txt", 1)
    assert [token.text for token in tokens] == ["東京", "नमस्ते", "نعم"]
