"""Verbalization: the spoken forms of a written word, as "twelve" for "12", "doctor" for "Dr."."""

import functools
import itertools
import re
from collections.abc import Iterator

import regex
from num2words import CONVERTER_CLASSES, num2words

from kiku.decoder.text.languages import ENGLISH, PARAKEET_LANGUAGES
from kiku.decoder.text.letters import WORD, lowercase_text, strip_latin_diacritics

SpokenForm = tuple[str, ...]

FIGURE = r"\d+(?:[.,]\d+)*"
"""A number in digits, with the separators of any language."""

_MAX_FORMS = 8
_MAX_DIGITS = 15
_ABBREVIATIONS = {
    "mr": ["mister"],
    "mrs": ["missus"],
    "ms": ["miss"],
    "dr": ["doctor", "drive"],
    "st": ["saint", "street"],
    "jr": ["junior"],
    "vs": ["versus"],
    "etc": ["et cetera"],
    "ok": ["okay"],
    "km": ["kilometers"],
    "kg": ["kilograms"],
    "mg": ["milligrams"],
    "oz": ["ounces", "ounce"],
    "%": ["percent", "per cent"],
    "&": ["and"],
}
_DIGIT_NAMES = {str(digit): num2words(digit) for digit in range(10)}
_CURRENCIES = {"$": ("dollar", "cents"), "£": ("pound", "pence"), "€": ("euro", "cents")}
_TOKEN = regex.compile(
    r"(?P<currency>[$£€])?(?P<integer>[0-9]{1,3}(?:,[0-9]{3})+|[0-9]+)(?:\.(?P<fraction>[0-9]+))?"
    rf"(?P<suffix>(?:st|nd|rd|th|'?s)\b)?|{WORD}|[%&]"
)
_WORD = regex.compile(WORD)
_NON_ENGLISH_TOKEN = regex.compile(rf"(?P<number>{FIGURE})|{WORD}")
# num2words hangs on some Amharic numbers, and uses a nonstandard code for Kazakh.
_NUM2WORDS_CODES = {code: code for code in CONVERTER_CLASSES if code != "am"} | {"kk": "kz"}


@functools.lru_cache(maxsize=4096)
def verbalize_word(written: str, language: str = ENGLISH) -> tuple[SpokenForm, ...]:
    """Return the spoken forms of `written`, most common first; none for bare punctuation.

    A language other than English keeps its diacritics and has one form, which omits the numbers
    that `verbalize_integer` does not support.
    """
    if language != ENGLISH:
        form = tuple(_verbalize_non_english(lowercase_text(written, language), language))
        return (form,) if form else ()
    normalized = strip_latin_diacritics(written.replace("ʼ", "'"))
    token_forms = [
        _verbalize_number(m) if m["integer"] else _verbalize_letters(m[0])
        for m in _TOKEN.finditer(normalized)
    ]
    if re.match(r"[-−][$£€]?\d", normalized):
        token_forms.insert(0, ["minus", "negative", ""])
    phrases = itertools.islice(itertools.product(*token_forms), _MAX_FORMS)
    forms = (tuple(_WORD.findall(" ".join(phrase))) for phrase in phrases)
    return tuple(dict.fromkeys(form for form in forms if form))


def _verbalize_non_english(text: str, language: str) -> Iterator[str]:
    for token in _NON_ENGLISH_TOKEN.finditer(text):
        yield from verbalize_integer(token[0], language) if token["number"] else (token[0],)


def verbalize_integer(figure: str, language: str) -> SpokenForm:
    """Return the words of an integer. Empty for a decimal, which num2words often gets wrong."""
    if language in PARAKEET_LANGUAGES and re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", figure):
        figure = figure.replace(".", "")
    if language not in _NUM2WORDS_CODES or not figure.isdecimal():
        return ()
    is_amount = len(figure) <= _MAX_DIGITS and int(figure[0]) > 0
    try:
        words = [
            num2words(int(n), lang=_NUM2WORDS_CODES[language])
            for n in ([figure] if is_amount else figure)
        ]
    except OverflowError:
        return ()
    return tuple(_WORD.findall(lowercase_text(" ".join(words), language)))


def list_abbreviations(word: str) -> list[str]:
    """Return the lower-case abbreviations of `word`, as "dr" for "doctor"."""
    return [abbreviation for abbreviation, words in _ABBREVIATIONS.items() if word in words]


def _verbalize_letters(word: str) -> list[str]:
    if word.lower() in _ABBREVIATIONS:
        return _ABBREVIATIONS[word.lower()]
    if word.isupper() and word.isalpha() and word.isascii() and len(word) > 1:
        return [" ".join(word.lower()), word.lower()]
    return [word.lower()]


def _verbalize_number(match: regex.Match[str]) -> list[str]:
    digits, fraction, suffix = match["integer"].replace(",", ""), match["fraction"], match["suffix"]
    if len(digits) > _MAX_DIGITS:
        return _spell_digits(digits)
    if suffix and not suffix.endswith("s"):
        return [num2words(int(digits), to="ordinal")]
    forms = _list_integer_forms(digits)
    if suffix:
        return [re.sub("y$", "ie", form) + "s" for form in forms]
    fraction_forms = (
        [*_spell_digits(fraction), *_list_integer_forms(fraction[:2])] if fraction else []
    )
    if match["currency"]:
        unit, small_unit = _CURRENCIES[match["currency"]]
        unit += "" if digits == "1" else "s"
        if not fraction_forms:
            return [f"{form} {unit}" for form in forms]
        cents = fraction_forms[2]
        return [f"{forms[0]} {unit} and {cents} {small_unit}", f"{forms[0]} {cents}"]
    if fraction_forms:  # the second form is a time of day
        return [f"{forms[0]} point {fraction_forms[0]}", f"{forms[0]} {fraction_forms[2]}"]
    return forms


def _list_integer_forms(digits: str) -> list[str]:
    cardinal = _spell_cardinal(int(digits))
    forms = [cardinal.replace(" and ", " "), cardinal, re.sub("^one (?=.)", "a ", cardinal)]
    if len(digits) in (3, 4):
        forms.insert(0 if 1100 <= int(digits) < 2100 else 2, _spell_year(int(digits)))
    if digits.startswith("0"):
        return [*_spell_digits(digits), *forms]
    return list(dict.fromkeys([*forms, *_spell_digits(digits)]))


@functools.lru_cache(maxsize=2048)
def _spell_cardinal(number: int) -> str:
    """Compose from cached parts, since num2words is half the cost of processing a hotword."""
    thousands, rest = divmod(number, 1000)
    if not (0 < thousands < 1000 and rest):
        return str(num2words(number))
    return (
        f"{_spell_cardinal(thousands)} thousand{' and' if rest < 100 else ','} "
        f"{_spell_cardinal(rest)}"
    )


def _spell_year(number: int) -> str:
    century, rest = divmod(number, 100)
    if century and rest >= 10:
        return f"{_spell_cardinal(century)} {_spell_cardinal(rest)}"
    return str(num2words(number, to="year"))


def _spell_digits(digits: str) -> list[str]:
    words = " ".join(_DIGIT_NAMES[digit] for digit in digits)
    return [words, words.replace("zero", "oh")]
