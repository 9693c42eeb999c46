"""The spoken forms of a hotword: "GPT-4" as "g p t four", "Node.js" as "node dot j s"."""

import itertools
import re
import unicodedata

import regex

from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.letters import (
    CLOSING_MARKS,
    OPENING_MARKS,
    TRANSLITERATION_TABLE,
    WORD,
    lowercase_text,
)
from kiku.decoder.text.verbalization import FIGURE, verbalize_integer, verbalize_word

_MAX_FORMS = 8
_MAX_ACRONYM_LENGTH = 6
_SYMBOLS = {
    "+": ["plus"],
    "#": ["sharp", "hash"],
    "&": ["and"],
    "@": ["at"],
    "%": ["percent"],
    "*": ["star", ""],
    "/": ["", "slash"],
    ".": ["", "dot"],
    "=": ["equals"],
    "°": ["degrees"],
}
_UNSPOKEN_MARKS = "-–—_{}·・™®©" + (OPENING_MARKS + CLOSING_MARKS).replace(".", "")
_TITLES = ("Mr", "Mrs", "Ms", "Dr", "St", "Jr", "vs")
_LETTERS = r"[\p{L}\p{Nl}\p{No}][\p{L}\p{Nl}\p{No}\p{M}]*"  # "CO₂" is one word
_TOKEN = regex.compile(
    r"(?P<number>[$£€]?[0-9]+(?:,[0-9]{3})*(?:\.[0-9]+)?(?:(?:st|nd|rd|th|'?s)\b)?)"
    rf"|(?P<letters>{_LETTERS}(?:'{_LETTERS})*)|\S"
)
# The combining marks of "й", "ў" and "ї" are part of the letter, so they are not stripped.
_ACCENT = re.compile("(?!(?<=[иу])\\u0306|(?<=і)\\u0308)[\\u0300-\\u036f]")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_NON_ENGLISH_TOKEN = regex.compile(rf"{FIGURE}|{WORD}|\S")
_ROMAN = {"II": "2", "III": "3", "IV": "4", "VI": "6", "VII": "7", "VIII": "8", "IX": "9"}


def fold_text(text: str) -> str:
    """Return `text` in lower case, without diacritics."""
    if text.isascii():
        return text.lower()
    parts = unicodedata.normalize("NFKD", text.casefold().translate(TRANSLITERATION_TABLE))
    return unicodedata.normalize("NFC", _ACCENT.sub("", parts))


def verbalize_hotword(text: str, language: str = ENGLISH) -> list[str]:
    """Return the lower-case spoken forms of `text`, most likely first.

    A token with no verbalization in `language` is left unchanged.
    """
    if language != ENGLISH:
        return _verbalize_non_english(lowercase_text(text, language), language)
    if text.isalpha() and text[1:].islower():
        tokens = [_verbalize_letters(text, is_standalone=True)]
    else:
        tokens = [_verbalize_token(token_match) for token_match in _TOKEN.finditer(text)]
    forms = (" ".join(" ".join(choice).split()) for choice in _combine_forms(tokens))
    return [form for form in dict.fromkeys(forms) if form][:_MAX_FORMS]


def _verbalize_non_english(text: str, language: str) -> list[str]:
    tokens = _NON_ENGLISH_TOKEN.findall(text)
    tokens = [
        token for token in tokens if token not in _UNSPOKEN_MARKS and token not in (".", "/", "*")
    ]
    spoken_tokens = (" ".join(verbalize_integer(token, language)) or token for token in tokens)
    return [form for form in dict.fromkeys([" ".join(spoken_tokens), " ".join(tokens)]) if form]


def _combine_forms(tokens: list[list[str]]) -> list[tuple[str, ...]]:
    """Return combinations of one form for each token, ordered by the sum of the forms' ranks."""
    beam: list[tuple[int, tuple[str, ...]]] = [(0, ())]
    for token in tokens:
        extended = itertools.product(beam, enumerate(token))
        beam = [(cost + rank, (*start, form)) for (cost, start), (rank, form) in extended]
        beam = sorted(beam, key=lambda choice: choice[0])[: 2 * _MAX_FORMS]
    return [choice for _, choice in beam]


def _verbalize_token(token_match: regex.Match[str]) -> list[str]:
    token, after = token_match[0], token_match.string[token_match.end() :]
    if token_match["number"]:
        return [" ".join(form) for form in verbalize_word(token)[:4]]
    if token_match["letters"]:
        if token in _TITLES and " " in token_match.string:
            return [" ".join(form) for form in verbalize_word(token)]
        if token in _ROMAN and token_match.start():
            number = _ROMAN[token]
            numeral_forms = *verbalize_word(number)[:1], ("the", *verbalize_word(f"{number}th")[0])
            return [*map(" ".join, numeral_forms), " ".join(token.lower())]
        return _verbalize_letters(token, is_standalone=token == token_match.string)
    if token in _UNSPOKEN_MARKS or (token == "." and not after[:1].isalnum()):
        return [""]
    if token == "." and not token_match.string[: token_match.start()][-1:].strip():
        return ["dot"]
    return _SYMBOLS.get(token, [token])


def _verbalize_letters(word: str, *, is_standalone: bool) -> list[str]:
    lower = word.lower()
    if len(subwords := _CAMEL_CASE_BOUNDARY.split(word)) > 1:
        parts = _combine_forms(
            [_verbalize_letters(subword, is_standalone=False) for subword in subwords]
        )
        return [lower, *map(" ".join, parts)]
    if not word.isascii() or len(word) == 1:
        return [lower]
    if acronym := re.fullmatch(r"([A-Z]{2,})('?s)", word):
        return [f"{form}'s" for form in _verbalize_letters(acronym[1], is_standalone=False)]
    if "'" in word:
        return [lower]
    spelled = " ".join(lower)
    if not re.search("[aeiouy]", lower):
        return [spelled, lower]
    if word.isupper() and len(word) <= _MAX_ACRONYM_LENGTH:
        return [spelled, lower] if len(word) <= 3 else [lower, spelled]
    # A short lower-case word, such as "aws", may be an acronym too.
    return [lower, spelled] if is_standalone and word.islower() and len(word) in (3, 4) else [lower]
