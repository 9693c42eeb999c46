"""Normalizes written words for the models that `kiku lm build` makes."""

import re
import unicodedata
from collections.abc import Callable

from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.letters import lowercase_text
from kiku.decoder.text.verbalization import verbalize_word

_APOSTROPHES = re.compile("[‘’ʼ`´]")
_INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")
_UNITS = {"mm": "millimeters", "cm": "centimeters", "ml": "milliliters"}
_FRACTIONS = {"1/2": "a half", "1/3": "a third", "1/4": "a quarter", "3/4": "three quarters"}
_FRACTION_SIGNS = str.maketrans({"½": " 1/2", "⅓": " 1/3", "¼": " 1/4", "¾": " 3/4"})
# Symbols and units that are spoken differently next to a digit.
_NUMBER_RULES: list[tuple[re.Pattern[str], str | Callable[[re.Match[str]], str]]] = [
    (re.compile(r"(?<=\d) ?(mm|cm|ml)\b"), lambda match: " " + _UNITS[match[1]]),
    (re.compile(r"(?<=\d) ?°[cf]?\b|(?<=\d) ?°"), " degrees"),
    (re.compile(r"(?<!\S)[-−](?=\d)"), "minus "),
    (re.compile(r"(?<=\d) +(?=(?:1/[234]|3/4)(?![\d/]))"), " and "),
    (re.compile(r"(?<![\d/])(?:1/[234]|3/4)(?![\d/])"), lambda match: _FRACTIONS[match[0]]),
    (re.compile(r"(?<=\d):00\b"), " o'clock"),
    (re.compile(r"(?<=\d):0(?=\d\b)"), " oh "),
]
_DIGIT = re.compile(r"\d")
_SPACED_THOUSANDS = re.compile(r"\b\d{1,3}(?: \d{3}){1,4}\b")


def normalize_characters(text: str, language: str) -> str:
    """Return `text` in lower case, with one canonical form of each character."""
    if language == ENGLISH and "ER" in text and not text.isupper():
        text = re.sub(r"\bER\b", "E R", text)  # the emergency room, not a filler
    if not text.isascii():
        text = _INVISIBLE.sub("", _APOSTROPHES.sub("'", text)).translate(_FRACTION_SIGNS)
    return lowercase_text(text, language).replace("。", "。 ")


def verbalize_symbols(text: str, language: str) -> str:
    """Verbalize the symbols next to digits. It must run before tokenization."""
    if not _DIGIT.search(text):
        return text
    if language != ENGLISH:
        return _SPACED_THOUSANDS.sub(lambda match: match[0].replace(" ", ""), text)
    for pattern, replacement in _NUMBER_RULES:
        text = pattern.sub(replacement, text)
    return text


def verbalize_token(token: str, language: str) -> list[str]:
    """Return the spoken words of a token, after `normalize_characters` and `verbalize_symbols`."""
    if language != ENGLISH:
        return list(next(iter(verbalize_word(token, language)), ()))
    if token in ("ms", "st"):  # without a period these are seldom "miss" and "saint"
        return [token]
    words: list[str] = []
    # Only runs of ASCII and currency signs go through English rules, which would drop the rest.
    for part in re.split("[-–—/]", token.replace("`", "'")):
        if all(c.isascii() or c in "£€" or not _is_letter(c) for c in part):
            words += next(iter(verbalize_word(part)), ())
        else:
            spaced = "".join(c if _is_letter(c) or c == "'" else " " for c in part)
            words += filter(None, (word.strip("'") for word in spaced.split()))
    return words


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LM"
