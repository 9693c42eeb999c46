"""Unicode patterns and normalization for words in any script."""

import unicodedata

import regex

WORD = r"\p{L}[\p{L}\p{M}]*(?:'\p{L}[\p{L}\p{M}]*)*"
"""A pattern for `regex`, since `re` excludes Hindi and Thai vowel signs from words."""
OPENING_MARKS = "\"'“”‘„‚«»‹›([¿¡「『（"
CLOSING_MARKS = "\"'“”‘’«»‹›)].,?!;:…」』）。、，！？：；।؟،"
# Letters that have no Unicode decomposition into a base letter and a diacritic.
_TRANSLITERATIONS = {"ø": "o", "ł": "l", "đ": "d", "ð": "th", "þ": "th", "æ": "ae", "œ": "oe"}
TRANSLITERATION_TABLE = str.maketrans(
    _TRANSLITERATIONS
    | {letter.upper(): plain.capitalize() for letter, plain in _TRANSLITERATIONS.items()}
    | {"ß": "ss", "ı": "i", "’": "'"}
)
_LATIN_DIACRITICS = regex.compile(r"(?<=[\p{Latin}\p{Common}])[\u0300-\u036f]+")


def strip_latin_diacritics(text: str) -> str:
    """Strip diacritics from Latin letters: "Strasse", "Lodz". Other scripts are unchanged."""
    if text.isascii():
        return text
    parts = _LATIN_DIACRITICS.sub("", unicodedata.normalize("NFKD", text))
    return unicodedata.normalize("NFC", parts).translate(TRANSLITERATION_TABLE)


def lowercase_text(text: str, language: str) -> str:
    """Return `text` in lower case, with its diacritics and with ASCII apostrophes."""
    text = unicodedata.normalize("NFKC", text).replace("’", "'")
    if language in ("tr", "az"):
        text = text.replace("I", "ı")
    return text.replace("İ", "i").lower()
