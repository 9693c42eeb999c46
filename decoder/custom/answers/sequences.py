"""Finds a sequence of digits or letters amid other words."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.utterance import (
    CARRIERS,
    COURTESIES,
    HESITATION,
    REQUESTS,
    Answer,
    Token,
    find_numbers,
)
from kiku.decoder.custom.answers.vocabulary import pool_phrases

MAX_LENGTH = 64
_MIN_UNDELIMITED_LENGTH = 3
"""A shorter run inside a clause, as in "I have 2 cards", is no answer."""
_CONNECTORS = pool_phrases(vocabulary.CONNECTORS) | {HESITATION}
_CORRECTIONS = pool_phrases(vocabulary.CORRECTIONS)
_NEGATIONS = pool_phrases(vocabulary.NEGATIONS)
_ARTICLES = pool_phrases(vocabulary.ARTICLES)
_DENIALS = pool_phrases(vocabulary.NO, vocabulary.DISAGREEMENTS)
_OPENERS = CARRIERS | COURTESIES | pool_phrases(vocabulary.YES, vocabulary.NO) | {"okay", "ok"}
_AMOUNT_SIGN = re.compile("[$€£¥%]")


class Span(NamedTuple):
    """The tokens `start:end`, and the characters that they stand for."""

    start: int
    end: int
    characters: str
    is_ambiguous: bool = False
    """True if they are also ordinary words, such as "for" or "you"."""


def parse_digits(
    tokens: Sequence[Token], language: str, min_length: int = 1, max_length: int = MAX_LENGTH
) -> Answer:
    spans = [
        Span(*group)
        for group in find_numbers(tokens, language)
        if not _AMOUNT_SIGN.search(tokens[group.start].key)
    ]
    if spans and _is_interjection(tokens, spans[0]):
        del spans[0]
    if min_length > 1 and not spans and _is_unknown_syllable(tokens):
        return Answer(is_incomplete=True)
    return parse_sequence(tokens, spans, min_length, max_length)


def parse_sequence(
    tokens: Sequence[Token],
    spans: Iterable[Span],
    min_length: int = 1,
    max_length: int = MAX_LENGTH,
) -> Answer:
    """Return the run of `spans` that is the answer, if its length is in the range."""
    if not (runs := _drop_retracted_runs(tokens, _find_runs(tokens, spans))):
        return Answer()
    last = runs[-1]
    # Without an exact length, a run may be the rest of one that a misrecognized word has split.
    is_alone = len(runs) == 1 or (
        tokens[last.start - 1].key in CARRIERS
        and all(
            len(run.characters) < _MIN_UNDELIMITED_LENGTH or run.characters == last.characters
            for run in runs[:-1]
        )
    )
    candidates = runs if min_length == max_length else [last] * is_alone
    values = {
        run.characters
        for run in candidates
        if min_length <= len(run.characters) <= max_length and not run.is_ambiguous
    }
    rest = [token.key for token in tokens[last.end :] if token.key not in _CONNECTORS]
    ends_in_misrecognition = (
        len(rest) == 1 and len(last.characters) < min_length and rest[0] not in REQUESTS
    )
    is_open = (not rest or ends_in_misrecognition) and len(last.characters) < max_length
    is_incomplete = is_open and not (values and min_length == max_length)
    return Answer(values.pop() if len(values) == 1 else None, is_incomplete)


def _drop_retracted_runs(tokens: Sequence[Token], runs: Iterable[Span]) -> list[Span]:
    """Drop a negated run, the runs before a correction, as in "123, sorry, 124", and all runs
    before a denial, as in "123, no, that's wrong"."""
    kept: list[Span] = []
    for run in runs:
        if _is_negated(tokens, run):
            continue
        if kept and any(token.key in _CORRECTIONS for token in tokens[kept[-1].end : run.start]):
            kept = []
        kept.append(run)
    is_denied = kept and any(token.key in _DENIALS for token in tokens[kept[-1].end :])
    return [] if is_denied else kept


def _is_negated(tokens: Sequence[Token], run: Span) -> bool:
    """Match a negation in the same clause, with only carriers and articles before `run`."""
    next_key = ""
    for token in reversed(tokens[: run.start]):
        if token.closing:
            break
        if {token.key, f"{token.key} {next_key}"} & _NEGATIONS or token.key.endswith("n't"):
            return True
        if token.key not in CARRIERS | _ARTICLES:
            break
        next_key = token.key
    return False


def _is_unknown_syllable(tokens: Sequence[Token]) -> bool:
    """Match a lone word such as "Tu", which a model emits for a first digit with no context."""
    keys = [token.key for token in tokens]
    return len(keys) == 1 and len(keys[0]) <= 3 and keys[0] not in _OPENERS | REQUESTS


def _is_interjection(tokens: Sequence[Token], span: Span) -> bool:
    """Match the "oh" of "Oh, 1234" and "Oh, wait", but not that of "Oh, two, one"."""
    following = tokens[span.end : span.end + 1]
    if tokens[span.start].key != "oh" or not (tokens[span.start].closing and following):
        return False
    key = following[0].key
    return key == HESITATION or (key.isdecimal() and len(key) > 1)


def _find_runs(tokens: Sequence[Token], spans: Iterable[Span]) -> list[Span]:
    """Join adjacent spans, and drop the runs that are part of an ordinary sentence."""
    groups: list[list[Span]] = []
    for span in spans:
        if groups and all(t.key in _CONNECTORS for t in tokens[groups[-1][-1].end : span.start]):
            groups[-1].append(span)
        else:
            groups.append([span])
    runs = []
    for group in groups:
        while group and group[0].is_ambiguous and not _is_after_boundary(tokens, group[0]):
            del group[0]
        while group and group[-1].is_ambiguous and not _is_before_boundary(tokens, group[-1]):
            del group[-1]
        certain_length = sum(len(span.characters) for span in group if not span.is_ambiguous)
        if certain_length >= _MIN_UNDELIMITED_LENGTH or (
            group
            and _is_after_boundary(tokens, group[0])
            and _is_before_boundary(tokens, group[-1])
        ):
            characters = "".join(span.characters for span in group)
            runs.append(Span(group[0].start, group[-1].end, characters, not certain_length))
    return runs


def _is_after_boundary(tokens: Sequence[Token], span: Span) -> bool:
    previous = tokens[span.start - 1]
    return span.start == 0 or bool(previous.closing) or previous.key in _OPENERS


def _is_before_boundary(tokens: Sequence[Token], span: Span) -> bool:
    if span.end == len(tokens) or tokens[span.end - 1].closing:
        return True
    return tokens[span.end].key in COURTESIES | _CONNECTORS
