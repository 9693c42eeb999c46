"""Parses an email address, whether it is written as one word, spoken in words, or spelled."""

import re
from collections.abc import Sequence

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.spelling import find_spelled_spans
from kiku.decoder.custom.answers.utterance import (
    CARRIERS,
    COURTESIES,
    HESITATION,
    REQUESTS,
    Answer,
    Token,
    match_phrase,
)
from kiku.decoder.custom.answers.vocabulary import pool_phrases

_SYMBOLS = {
    name: symbol for symbol, names in vocabulary.SYMBOLS.items() for name in pool_phrases(names)
}
_STOP_WORDS = (
    CARRIERS
    | COURTESIES
    | REQUESTS
    | pool_phrases(vocabulary.FUNCTION_WORDS, vocabulary.YES, vocabulary.NO, vocabulary.AGREEMENTS)
)
"""They are part of an address only next to a dot, a hyphen or an underscore."""
_JOINERS = (".", "-", "_", "+")
_ADDRESS = re.compile(r"[a-z0-9]+([-._+]+[a-z0-9]+)*@([a-z0-9]+(-+[a-z0-9]+)*\.)+[a-z]{2,}")
_MAX_PREFIX_WORDS = 2
"""More words with no symbol or spelled letter are other speech, and not the start of a name."""


def parse_email(tokens: Sequence[Token], language: str) -> Answer:
    parts = _convert_tokens(tokens, language)
    at_index = max((index for index, part in enumerate(parts) if "@" in part), default=len(parts))
    start = at_index
    while start and not _starts_address(parts, start):
        start -= 1
    end = min(at_index + 1, len(parts))
    while end < len(parts) and not _ends_address(parts, at_index, end):
        end += 1
    address, is_last = "".join(parts[start:end]), end == len(parts)
    if _ADDRESS.fullmatch(address):
        return Answer(address, is_last and address.endswith(".co"))
    word_count = sum(part.isalpha() and len(part) > 1 for part in parts[start:at_index])
    has_carrier = start == 0 or parts[start - 1] in (*CARRIERS, "@")
    has_joiner = bool(re.search(r"\w[-._+]", address))
    is_prefix = has_joiner or (has_carrier and word_count <= _MAX_PREFIX_WORDS)
    return Answer(None, is_last and is_prefix and address[:1].isalnum())


def _convert_tokens(tokens: Sequence[Token], language: str) -> list[str]:
    """Replace the names of symbols, digits and letters by their characters."""
    spans = {span.start: span for span in find_spelled_spans(tokens, language)}
    parts: list[str] = []
    index = 0
    while index < len(tokens):
        key, span, end = tokens[index].key, spans.get(index), index + 1
        if name := match_phrase(tokens, index, _SYMBOLS):
            key, end = _SYMBOLS[name], index + len(name.split())
        elif span and not span.is_ambiguous and _is_spoken_form(tokens[index], span.end - index):
            key, end = span.characters.lower(), span.end
        parts += [key] if key != HESITATION else []
        index = end
    return parts


def _is_spoken_form(token: Token, token_count: int) -> bool:
    """Return False for a part that is already written, "john.doe42", and for a name, "Mike"."""
    is_code_word = token.key in vocabulary.NATO_ALPHABET.replace(",", "").split()
    is_written = re.search(r"@|[^\W\d]{2}.*\d|\w{2}\.|\.\w{2}", token.key)
    return not is_written and (token_count > 1 or not is_code_word)


def _is_stop_word(part: str) -> bool:
    return (part in _STOP_WORDS and len(part) > 1) or "'" in part


def _starts_address(parts: Sequence[str], index: int) -> bool:
    previous, current = parts[index - 1], "".join(parts[index : index + 1])
    if current in _JOINERS or (index > 1 and parts[index - 2] in _JOINERS):
        return False
    is_whole_name = bool(re.match(r"\w{2,}[._]\w", current)) and previous not in _JOINERS
    return "@" in previous or _is_stop_word(previous) or is_whole_name


def _ends_address(parts: Sequence[str], at_index: int, index: int) -> bool:
    previous, current = parts[index - 1], parts[index]
    if previous in (*_JOINERS, "@") or current.startswith(_JOINERS):
        return False
    has_suffix = "." in "".join(parts[at_index:index]).partition("@")[2]
    is_spelled = len(previous) == len(current) == 1
    return not is_spelled if has_suffix else _is_stop_word(current)
