"""Graphemic units, for languages without a pronunciation dictionary."""

import unicodedata

_VOWELS = tuple("aiueo")
_LONG_MARK = "ー"
_KANA_NAMES = ("HIRAGANA LETTER ", "KATAKANA LETTER ")
_IGNORED_CHARACTERS = "'’\u200c\u200d"


def split_graphemes(word: str) -> list[str] | None:
    """Return the graphemes of `word`, or None if it has a digit, symbol or ideograph."""
    units: list[str] = []
    for letter in word:
        name = unicodedata.name(letter, "")
        if name.startswith(_KANA_NAMES):
            _add_kana(units, name.partition("LETTER ")[2].lower())
        elif letter == _LONG_MARK:
            units += units[-1:]
        elif name.startswith("HANGUL SYLLABLE"):
            units += unicodedata.normalize("NFD", letter)
        elif letter in _IGNORED_CHARACTERS:
            continue
        elif unicodedata.category(letter)[0] in "LM" and "IDEOGRAPH" not in name:
            units.append(letter)
        else:
            return None
    return units or None


def _add_kana(units: list[str], name: str) -> None:
    """Append the consonants and vowels in a kana's Unicode `name`, which syllables thus share."""
    small, _, romanized = name.rpartition(" ")
    if romanized == "n":
        units.append("N")
    elif small and romanized == "tu":
        units.append("Q")
    else:
        if small and units and units[-1] in _VOWELS:
            units.pop()
        units += romanized
