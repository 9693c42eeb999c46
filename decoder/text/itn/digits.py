"""Finds the digits that words stand for, whether a model emits figures, number words or both."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from num2words import num2words

from kiku.decoder.text.itn.cardinals import CARDINALS, CardinalGrammar
from kiku.decoder.text.languages import PARAKEET_LANGUAGES
from kiku.decoder.text.letters import CLOSING_MARKS, OPENING_MARKS, strip_latin_diacritics

# The digits 0 to 9 of the languages that num2words lacks.
_DIGIT_NAMES = {
    "bg": "нула едно две три четири пет шест седем осем девет",
    "el": "μηδέν ένα δύο τρία τέσσερα πέντε έξι επτά οκτώ εννέα",
    "et": "null üks kaks kolm neli viis kuus seitse kaheksa üheksa",
    "hr": "nula jedan dva tri četiri pet šest sedam osam devet",
    "mt": "żero wieħed tnejn tlieta erbgħa ħamsa sitta sebgħa tmienja disgħa",
}
_DIGIT_VARIANTS = {
    "da": {"en": "1"},
    "de": {"zwo": "2"},
    "el": {"εφτά": "7", "οχτώ": "8", "εννιά": "9"},
    "en": {"oh": "0"},
    "ru": {"нуль": "0"},
}
HOMOPHONES = {"o": "0", "won": "1", "to": "2", "too": "2", "for": "4", "fore": "4", "ate": "8"}
"""English words that a model emits for a spoken digit."""
REPEATS = {"double": 2, "triple": 3, "doppel": 2, "doble": 2}
"""The words that repeat the next digit, with their counts."""


class DigitGroup(NamedTuple):
    """The words `start:end`, which stand for one number, as "forty two" for "42"."""

    start: int
    end: int
    digits: str
    is_ambiguous: bool = False
    """True for "oh", a homophone such as "too", and a digit word of another language."""


@functools.cache
def get_digit_words(language: str) -> dict[str, str]:
    """Return each spoken digit word in lower case, with its digit: {"zero": "0", "oh": "0"...}.

    Empty for a language that Parakeet does not support. The first ten are the digits 0 to 9.
    """
    if language not in PARAKEET_LANGUAGES:
        return {}
    names = _DIGIT_NAMES.get(language, "").split() or [
        num2words(digit, lang=language) for digit in range(10)
    ]
    digit_words = {name: str(digit) for digit, name in enumerate(names)}
    return digit_words | _DIGIT_VARIANTS.get(language, {})


def find_digit_groups(texts: Sequence[str], language: str | None = None) -> list[DigitGroup]:
    """Return the numbers in `texts`, one text for each word, in order and without overlaps.

    A word with figures yields all of them: "4111-1111," is "41111111", and "B12" is "12". The digit
    words of the languages other than `language` are found too, as ambiguous groups, since a model
    can emit "Cero" in English speech. With no `language`, the numbers of English, German, Spanish
    and French are parsed, and all digit words are unambiguous.
    """
    grammars = [grammar for code, grammar in CARDINALS.items() if language in (code, None)]
    keys = [text.strip(OPENING_MARKS + CLOSING_MARKS + "-–—").lower() for text in texts]
    groups: list[DigitGroup] = []
    index = 0
    while index < len(texts):
        candidates = [
            *(
                group
                for grammar in grammars
                for group in _parse_cardinals(texts, keys, index, grammar)
            ),
            *_parse_digits(keys, index, language),
        ]
        if candidates:
            groups.append(max(candidates, key=lambda group: group.end))
        index = groups[-1].end if candidates else index + 1
    return groups


def _parse_cardinals(
    texts: Sequence[str], keys: Sequence[str], start: int, grammar: CardinalGrammar
) -> Iterator[DigitGroup]:
    """Yield each cardinal that starts at the word `start`."""
    atoms: list[str] = []
    for index in range(start, len(keys)):
        key = keys[index]
        if key == grammar.connector and atoms and atoms[-1] != key:
            atoms.append(key)
        else:
            word_atoms = (key,) if key.isdecimal() else grammar.split_atoms(key)
            atoms += word_atoms
            if not word_atoms or (value := grammar.parse(atoms)) is None:
                return
            yield DigitGroup(start, index + 1, str(value))
        if not texts[index][-1].isalnum():
            return


def _parse_digits(keys: Sequence[str], index: int, language: str | None) -> Iterator[DigitGroup]:
    """Yield the group of a figure, of digit words as in "four-two", or of "double five"."""
    key = keys[index]
    if key in REPEATS and index + 1 < len(keys):
        digits = keys[index + 1] if keys[index + 1].isdecimal() else _get_digit(keys[index + 1])
        if len(digits) == 1:
            yield DigitGroup(index, index + 2, digits * REPEATS[key])
    elif len(parts := re.split(r"[-‐‑–—.,/]", key)) > 1 and any(map(str.isalpha, parts)):
        groups = find_digit_groups(parts, language)
        is_number = sum(group.end - group.start for group in groups) == len(parts)
        if is_number or re.search(r"\d", key):
            digits = "".join(
                group.digits for group in groups if is_number or not group.is_ambiguous
            )
            yield DigitGroup(index, index + 1, digits)
    elif figures := re.findall(r"\d", key):
        yield DigitGroup(index, index + 1, "".join(str(unicodedata.decimal(f)) for f in figures))
    elif digit := _get_digit(key):
        is_native = language is None or key in get_digit_words(language)
        yield DigitGroup(index, index + 1, digit, key in ("oh", *HOMOPHONES) or not is_native)


def _get_digit(key: str) -> str:
    return _collect_all_digit_words().get(strip_latin_diacritics(key), "")


@functools.cache
def _collect_all_digit_words() -> dict[str, str]:
    return {
        strip_latin_diacritics(word): digit
        for language in PARAKEET_LANGUAGES
        for word, digit in get_digit_words(language).items()
    } | HOMOPHONES
