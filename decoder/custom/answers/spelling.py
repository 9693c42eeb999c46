"""Parses letters and digits that are spoken one at a time."""

import functools
import re
import string
from collections.abc import Sequence

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.sequences import Span, parse_sequence
from kiku.decoder.custom.answers.utterance import Answer, Token, find_numbers, match_phrase
from kiku.decoder.custom.answers.vocabulary import normalize_key, pool_phrases, split_phrases
from kiku.decoder.text.itn.digits import REPEATS

_EXAMPLE_MARKERS = pool_phrases(vocabulary.EXAMPLE_MARKERS)
_ONE_LETTER_WORDS = {"en": "ai", "es": "aeoy", "fr": "ay"}
_SEPARATORS = re.compile(r"[-‐‑.,]")


def parse_spelling(tokens: Sequence[Token], language: str) -> Answer:
    return parse_sequence(tokens, find_spelled_spans(tokens, language))


def find_spelled_spans(tokens: Sequence[Token], language: str) -> list[Span]:
    """Return the letters, in upper case, and the numbers in `tokens`."""
    numbers = {group.start: Span(*group) for group in find_numbers(tokens, language)}
    spans: list[Span] = []
    index = 0
    while index < len(tokens):
        span = _match_letters(tokens, index, language) or numbers.get(index)
        if not span and (count := REPEATS.get(tokens[index].key)):
            span = _match_letters(tokens, index + 1, language)
            span = span and Span(
                index, span.end, span.characters[0] * (count - 1) + span.characters
            )
        spans += [span] if span else []
        index = span.end if span else index + 1
    return spans


def _match_letters(tokens: Sequence[Token], start: int, language: str) -> Span | None:
    if start == len(tokens):
        return None
    token, names = tokens[start], _get_letter_names(language)
    parts = _SEPARATORS.split(token.text)
    if name := match_phrase(tokens, start, names):
        end = start + len(name.split())
        span = Span(start, end, names[name], name not in _get_nato_names() and end == start + 1)
    elif (
        token.key != "ok" and all(map(_is_spelled_part, parts)) and re.search(r"[^\W\d]", token.key)
    ):
        is_word = len(token.key) == 1 and token.key in _ONE_LETTER_WORDS.get(language, "")
        span = Span(start, start + 1, "".join(parts).upper(), is_word)
    else:
        return None
    return _include_example(tokens, span)


def _is_spelled_part(text: str) -> bool:
    """Match a character, a number, or letters that a model has joined: "ABC", "B12"."""
    return text.isalnum() and (len(text) == 1 or text == text.upper())


def _include_example(tokens: Sequence[Token], span: Span) -> Span:
    """Extend `span` over "as in boy". That word decides the letter, as B and D sound alike."""
    marker = match_phrase(tokens, span.end, _EXAMPLE_MARKERS)
    index = span.end + len(marker.split())
    if not marker or index == len(tokens) or not re.fullmatch("[a-z]{3,}", tokens[index].key):
        return span
    initial = tokens[index].key[0].upper()
    if span.characters[-1] != initial and marker != "as in":
        return span
    return Span(span.start, index + 1, span.characters[:-1] + initial)


@functools.cache
def _get_letter_names(language: str) -> dict[str, str]:
    return _map_names(vocabulary.LETTER_NAMES.get(language, "")) | _get_nato_names()


@functools.cache
def _get_nato_names() -> dict[str, str]:
    return _map_names(vocabulary.NATO_ALPHABET)


def _map_names(names: str) -> dict[str, str]:
    return {
        form: letter
        for letter, letter_names in zip(string.ascii_uppercase, split_phrases(names), strict=False)
        for name in normalize_key(letter_names).split()
        for form in (name, name.replace("-", " "))
    }
