"""Joins words into text, for scripts with and without spaces."""

from collections.abc import Iterable
from typing import Protocol

_UNSPACED_LANGUAGES = ("ja", "zh")


class _Word(Protocol):
    @property
    def word(self) -> str: ...


def get_space_before(word: _Word) -> str:
    return "" if getattr(word, "attached", False) else " "


def join_words(words: Iterable[_Word]) -> str:
    parts = [part for word in words for part in (get_space_before(word), word.word)]
    return "".join(parts[1:])


def get_space_between(before: str, after: str, language: str | None) -> str:
    """Return the separator for two texts that have no `attached` flag.

    Two Latin words are separated by a space in any `language`.
    """
    are_latin = before[-1:].isascii() and after[:1].isascii()
    return " " if before and (are_latin or language not in _UNSPACED_LANGUAGES) else ""


def join_texts(texts: Iterable[str], language: str | None) -> str:
    result = ""
    for text in texts:
        result += get_space_between(result, text, language) + text
    return result
