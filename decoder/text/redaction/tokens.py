"""Divides an utterance into tokens: each is one number, or one other word."""

from collections.abc import Sequence
from typing import NamedTuple

from kiku.decoder.hypothesis import Word
from kiku.decoder.text.itn.digits import HOMOPHONES, find_digit_groups
from kiku.decoder.text.letters import CLOSING_MARKS
from kiku.decoder.text.redaction.number_words import find_number, normalize_word

_MAX_HOMOGRAPH_LENGTH = 6
"""Of a number that is an ordinary word in another language, as "quince"."""


class Token(NamedTuple):
    start: int
    """The index of its first word."""
    end: int
    key: str
    """In lower case, with number words as figures, and any closing punctuation as a comma."""
    digit_count: int
    is_ambiguous: bool
    """Whether the number may be another word: "too", "one", or a short word of another language."""


def split_tokens(words: Sequence[Word], language: str) -> list[Token]:
    """Fillers get no token, unless they may be digits."""
    indices = [
        index
        for index, word in enumerate(words)
        if normalize_word(word.word) in ("oh", *HOMOPHONES) or not word.filler
    ]
    texts = [words[index].word or "-" for index in indices]
    native_groups = {group.start: group for group in find_digit_groups(texts, language)}
    groups = {group.start: group for group in find_digit_groups(texts)} | native_groups
    tokens, start = [], 0
    while start < len(texts):
        end, key = start + 1, normalize_word(texts[start])
        if group := groups.get(start):
            end, digits = group.end, group.digits
            is_native = start in native_groups and not group.is_ambiguous
        else:
            digits, is_native = find_number(key, language)
        has_figures = any(map(str.isdecimal, key))
        if is_native and not (has_figures and end == start + 1):
            key = digits
        is_long = len("".join(texts[start:end])) > _MAX_HOMOGRAPH_LENGTH
        is_scale = digits.rstrip("0") == "1"  # as "million", which is a German cardinal
        is_certain = digits != "1" if is_native else is_long and not is_scale
        is_ambiguous = not (has_figures or is_certain)
        key += "," if texts[end - 1][-1] in CLOSING_MARKS else ""
        tokens.append(Token(indices[start], indices[end - 1] + 1, key, len(digits), is_ambiguous))
        start = end
    return tokens
