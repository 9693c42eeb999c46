import pytest

from kiku.decoder.text.languages import (
    LANGUAGE_NAMES,
    PARAKEET_LANGUAGES,
    WHISPER_LANGUAGES,
    parse_language_code,
)


@pytest.mark.parametrize(
    ("tag", "code"),
    [
        ("Auto", "auto"),
        ("en", "en"),
        ("en-US", "en"),
        ("pt_BR", "pt"),
        (" DE\n", "de"),
        ("de_DE.UTF-8", "de"),
        ("es-419", "es"),
        ("zh-Hans-CN", "zh"),
        ("nb", "no"),
        ("iw-IL", "he"),
        ("haw", "haw"),
    ],
)
def test_language_tags_and_locales_are_parsed(tag, code):
    assert parse_language_code(tag) == code


@pytest.mark.parametrize("tag", ["", "xx", "en,de", "en US", "en-", "auto-US", "ру", "x" * 9999])
def test_unknown_language_error_lists_the_codes(tag):
    with pytest.raises(ValueError, match=r"unknown language .*auto or one of: af, .* zh$") as error:
        parse_language_code(tag)
    assert len(str(error.value)) < 600


def test_language_name_error_suggests_its_code():
    with pytest.raises(ValueError, match="its code is de;"):
        parse_language_code("German")


def test_every_supported_language_has_a_name_and_is_accepted():
    assert (len(PARAKEET_LANGUAGES), len(WHISPER_LANGUAGES)) == (25, 99)
    for code in (*PARAKEET_LANGUAGES, *WHISPER_LANGUAGES):
        assert parse_language_code(code) == code
        assert LANGUAGE_NAMES[code].istitle()
