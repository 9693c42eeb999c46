"""Finds number words in the languages that have no cardinal grammar, and inside other words."""

import functools
import re
import unicodedata
from collections.abc import Iterator

from num2words import CONVERTER_CLASSES, num2words

from kiku.decoder.text.itn.digits import HOMOPHONES
from kiku.decoder.text.itn.values import SMALL_NUMBERS
from kiku.decoder.text.languages import ENGLISH, PARAKEET_LANGUAGES
from kiku.decoder.text.letters import CLOSING_MARKS, OPENING_MARKS, strip_latin_diacritics

# Only the count of a word's digits is used, so "0" stands for any digit.
_SIMILAR_WORDS = dict.fromkeys((
    "nought", "naught", "hero", "juan", "tu", "tree", "free", "forth", "fourth", "fife", "sick",
    "heaven", "hate",
), "0")  # fmt: skip
"""English words that a model emits for a spoken digit."""
_COLLOQUIAL_DIGITS = {
    "ar": "اثنان اثنين اتنين تلاتة اربعة تمانية",
    "ja": "ゼロ ぜろ れい まる いち に さん よん し ご ろく なな しち はち きゅう",
    "zh": "幺",
}
_CLDR_CODES = {"tl": "fil"}
_VALUES = (*range(100), *range(100, 1001, 100))
_COMPOUND_PART_LENGTHS = range(24, 2, -1)
_MIN_COMPOUND_LENGTH, _MIN_COMPOUND_COVERAGE = 12, 0.7
_MIN_EMBEDDED_COUNT, _MIN_EMBEDDED_COVERAGE = 3, 0.5


def normalize_word(text: str) -> str:
    key = strip_latin_diacritics(text.strip(OPENING_MARKS + CLOSING_MARKS).lower())
    return "".join(c for c in key if not c.isspace() and unicodedata.category(c) != "Cf")


def has_number_words(language: str) -> bool:
    return language in PARAKEET_LANGUAGES or bool(_list_native_words(language))


def find_number(key: str, language: str) -> tuple[str, bool]:
    """Return the digits of the normalized word `key`, and whether it is certainly a number."""
    if numerals := "".join(filter(str.isnumeric, key)):  # as in Chinese
        return numerals, len(numerals) > 1
    if digits := _list_native_words(language).get(key) or _parse_compound(key):
        return digits, True
    if language not in PARAKEET_LANGUAGES and (count := _count_embedded_words(key, language)):
        return "0" * count, count >= _MIN_EMBEDDED_COUNT
    return _list_parakeet_words().get(key, _SIMILAR_WORDS.get(key, "")), False


def _parse_compound(key: str) -> str:
    """Return the digits of a word that is mostly number words, as "nulleinsfunfeins", or ""."""
    if len(key) < _MIN_COMPOUND_LENGTH:
        return ""
    number_words = _list_compound_parts()
    parts, start = [], 0
    while start < len(key):
        candidates = (key[start : start + length] for length in _COMPOUND_PART_LENGTHS)
        if part := next(filter(number_words.__contains__, candidates), ""):
            parts.append(part)
        start += len(part) or 1
    min_length = max(_MIN_COMPOUND_LENGTH, _MIN_COMPOUND_COVERAGE * sum(map(str.isalpha, key)))
    is_compound = len(parts) > 1 and sum(map(len, parts)) >= min_length
    return "".join(number_words[part] for part in parts) if is_compound else ""


def _count_embedded_words(key: str, language: str) -> int:
    """Count the number words in a Thai phrase or an inflected Korean word. 0 if they are few."""
    parts = _compile_native_words(language).findall(key)
    is_dense = sum(map(len, parts)) >= _MIN_EMBEDDED_COVERAGE * len(key)
    has_run = any(
        "".join(parts[start : start + _MIN_EMBEDDED_COUNT]) in key
        for start in range(len(parts) - _MIN_EMBEDDED_COUNT + 1)
    )
    return len(parts) if is_dense or has_run else 0


@functools.cache
def _compile_native_words(language: str) -> re.Pattern[str]:
    words = sorted(_list_native_words(language), key=len, reverse=True)
    return re.compile("|".join(map(re.escape, words)))


@functools.cache
def _list_native_words(language: str) -> dict[str, str]:
    """Return the words of all spellings of `_VALUES`. A part such as "puluh" is one digit."""
    if language == ENGLISH:
        return {}
    spellings = {text: str(value) for text, value in _spell_values(language)}
    parts = _COLLOQUIAL_DIGITS.get(language, "").split()
    if language not in PARAKEET_LANGUAGES:
        parts += [part for text in spellings for part in text.split()]
    entries = dict.fromkeys(parts, "0") | spellings
    return {normalize_word(text): digits for text, digits in entries.items()}


def _spell_values(language: str) -> Iterator[tuple[str, int]]:
    if language in CONVERTER_CLASSES:
        yield from ((num2words(value, lang=language), value) for value in _VALUES)
        if language in PARAKEET_LANGUAGES:
            return
    from unicode_rbnf import RbnfEngine  # Few streams need it.

    if (code := _CLDR_CODES.get(language, language)) in RbnfEngine.get_supported_languages():
        engine = RbnfEngine.for_language(code)
        for value in _VALUES:
            texts = engine.format_number(value).text_by_ruleset.values()
            yield from ((text, value) for text in texts)


@functools.cache
def _list_parakeet_words() -> dict[str, str]:
    return {
        word: digits
        for language in PARAKEET_LANGUAGES
        for word, digits in _list_native_words(language).items()
    }


@functools.cache
def _list_compound_parts() -> dict[str, str]:
    english_words = {word: str(value) for word, value in SMALL_NUMBERS.items()}
    return _SIMILAR_WORDS | HOMOPHONES | _list_parakeet_words() | english_words
