import random

import pytest
from num2words import num2words

from kiku.decoder.text.itn.digits import find_digit_groups, get_digit_words
from kiku.decoder.text.languages import PARAKEET_LANGUAGES


@pytest.mark.parametrize(
    ("text", "language", "expected"),
    [
        ("It's 4111-1111, 007 and B12.", "en", "41111111 007 12"),
        ("Four, double five, forty two, nineteen hundred", "en", "4 55 42 1900"),
        ("twenty, one", "en", "20 1"),
        ("four-two-oh forty-two a four-hour wait", "en", "420 42"),
        ("one hundred and five and six", "en", "105 6"),
        ("Two, too, oh, Cero.", "en", "2 2? 0? 0?"),
        ("Two, Cero, пять, zweiundvierzig", None, "2 0 5 42"),
        ("zwo drei zehn einundzwanzig", "de", "2 3 10 21"),
        ("cuarenta y dos y cero", "es", "42 0"),
        ("zéro six quatre-vingt-dix-sept soixante et onze nonante", "fr", "0 6 97 71 90"),
        ("٤٢ hold on", "en", "42"),
    ],
)
def test_words_yield_their_digits(text, language, expected):
    groups = find_digit_groups(text.split(), language)
    assert " ".join(group.digits + "?" * group.is_ambiguous for group in groups) == expected


@pytest.mark.parametrize("language", ["en", "de", "es", "fr"])
def test_random_cardinal_is_one_group(language):
    rng = random.Random(0)
    for _ in range(300):
        value = rng.randrange(10 ** rng.randint(1, 11))
        texts = num2words(value, lang=language).replace(",", "").split()
        assert find_digit_groups(texts, language) == [(0, len(texts), str(value), False)], texts


@pytest.mark.parametrize("language", PARAKEET_LANGUAGES)
def test_digit_words_of_every_language_are_found(language):
    texts = [f"{word.capitalize()}," for word in get_digit_words(language)][:10]
    for given in (language, None):
        assert "".join(group.digits for group in find_digit_groups(texts, given)) == "0123456789"
