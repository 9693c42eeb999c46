"""Decides which words to redact, from the words so far.

No checksum or length identifies a value, since a digit may be wrong, and the rest may follow in a
later utterance. So a number is redacted unless the words beside it show what it is, and even then
no sequence of numbers has more than `MAX_READABLE_DIGITS` readable digits.
"""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from kiku.decoder.hypothesis import Word
from kiku.decoder.text.redaction import patterns
from kiku.decoder.text.redaction.number_words import has_number_words
from kiku.decoder.text.redaction.tokens import Token, split_tokens

PLACEHOLDER = "[REDACTED]"
MAX_READABLE_DIGITS = 4
"""In a sequence of adjacent numbers, and in a run of short ones."""
CONTEXT_TIMEOUT_S = 60.0
_MIN_SENSITIVE_DIGITS = 3
"""In one number, as in a security code."""
_MAX_GAP_WORDS = 3
"""Between two numbers of a run, not counting connectors."""
_CONTEXT_WORDS = 12
_PREPOSITIONS = ("to", "for")
"""As lone words inside a phrase, they are too frequent to count as digits of a run."""
_INTERJECTIONS = ("oh", "oh,", "um", "um,")
"""A filler is not marked until the language is certain, and "um" is Portuguese for 1."""


class Context(NamedTuple):
    """What the earlier utterances mean for the next."""

    sensitive_word_count: int = 0
    """For this many more words, not counting connectors, short numbers are redacted too."""
    run_digit_count: int = 0
    """The readable digits of the current run."""
    gap_word_count: int = 0
    """The words since that run's last number."""
    sequence_digit_count: int = 0
    """The readable digits that no word but a connector has followed."""


SENSITIVE_CONTEXT = Context(_CONTEXT_WORDS)


def find_sensitive_words(
    words: Sequence[Word],
    kinds: Collection[str],
    language: str,
    context: Context,
    *,
    is_complete: bool = True,
) -> tuple[list[bool], Context]:
    """Return whether to redact each word, and the context of the next utterance.

    Without `is_complete`, no pattern exempts a number, since that may yet grow. In a language whose
    number words are unknown, any word may be a digit.
    """
    if not has_number_words(language):
        return [True] * len(words), SENSITIVE_CONTEXT
    tokens = split_tokens(words, language)
    keywords = [patterns.KEYWORDS[kind] for kind in kinds if kind in patterns.KEYWORDS]
    keyword_indices = [
        index for index, token in enumerate(tokens) if any(k.fullmatch(token.key) for k in keywords)
    ]
    flags = [False] * len(words)
    if not (keyword_indices or context.sensitive_word_count or "numbers" in kinds):
        exempt = _match_exemptions(tokens, patterns.UNMISTAKABLE + patterns.ORDINARY)
        excess, digit_count = _find_long_sequences(tokens, exempt, context)
        if not excess and (run := _follow_run(tokens, _find_numbers(tokens, exempt), context)):
            return flags, Context(0, *run, digit_count)
    has_exemptions = is_complete and "numbers" not in kinds
    exempt = _match_exemptions(tokens, patterns.UNMISTAKABLE if has_exemptions else ())
    excess, digit_count = _find_long_sequences(tokens, exempt, context)
    numbers = [
        number
        for number in _find_numbers(tokens, exempt.keys() - excess)
        if not (_is_ordinary_word(tokens, number, context) and excess.isdisjoint(number))
    ]
    numbers = _extend_numbers(tokens, numbers, is_complete)
    for number in numbers:
        start, end = tokens[number.start].start, tokens[number[-1]].end
        flags[start:end] = [True] * (end - start)
    last_index = max([-1, *keyword_indices, *(number[-1] for number in numbers)])
    word_count = context.sensitive_word_count if last_index < 0 else _CONTEXT_WORDS
    if numbers and not any(token.digit_count for token in tokens[numbers[-1].stop :]):
        digit_count = 0  # The last digits are not readable.
    word_count = max(word_count - _count_words(tokens[last_index + 1 :]), 0)
    return flags, Context(word_count, sequence_digit_count=digit_count)


def _match_exemptions(
    tokens: Sequence[Token], exemptions: Iterable[re.Pattern[str]]
) -> dict[int, bool]:
    """Return the index of each matched token, and whether its pattern is a fixed format.

    A match that is only part of a longer number does not count.
    """
    text = " ".join(token.key for token in tokens)
    spans = [
        (range(text.count(" ", 0, match.start()), text.count(" ", 0, match.end()) + 1), pattern)
        for pattern in exemptions
        for match in pattern.finditer(text)
    ]
    other_digits = {
        index for index, token in enumerate(tokens) if token.digit_count and not token.is_ambiguous
    }.difference(*(span for span, _ in spans))

    def has_other_digit(edge: int, neighbour: int) -> bool:
        return tokens[edge].key[:1].isdecimal() and neighbour in other_digits

    exempt: dict[int, bool] = {}
    for span, pattern in spans:
        if not (has_other_digit(span[0], span[0] - 1) or has_other_digit(span[-1], span[-1] + 1)):
            exempt |= {i: exempt.get(i, False) or pattern in patterns.FIXED_FORMATS for i in span}
    return exempt


def _find_long_sequences(
    tokens: Sequence[Token], exempt: Mapping[int, bool], context: Context
) -> tuple[set[int], int]:
    """Return the tokens of the sequences with too many digits, and the last one's digit count.

    A sequence has nothing but connectors between its numbers, and continues across utterances.
    """
    excess: set[int] = set()
    members, digit_count = [], context.sequence_digit_count
    for index, token in enumerate(tokens):
        previous_key = tokens[index - 1].key if index else ""
        is_preposition = (
            token.key in _PREPOSITIONS
            and previous_key not in ("", *_PREPOSITIONS)
            and index + 1 < len(tokens)
        )
        is_unit = index in exempt and token.is_ambiguous and token.digit_count > 1  # "cents"
        if token.digit_count and not (is_preposition or is_unit or exempt.get(index)):
            members.append(index)
            # A price with cents and a round quantity are longer, and pass only alone.
            digit_count += min(token.digit_count, MAX_READABLE_DIGITS)
            if digit_count > MAX_READABLE_DIGITS:
                excess.update(members)
                members = []
        elif _count_words([token]) and not (is_preposition and previous_key.isdecimal()):
            members, digit_count = [], 0
    return excess, digit_count


def _find_numbers(tokens: Sequence[Token], exempt_indices: Collection[int]) -> list[range]:
    """Return the indices of each group of adjacent number tokens that are not exempt."""
    is_digit = [bool(t.digit_count) and i not in exempt_indices for i, t in enumerate(tokens)]
    numbers, end = [], 0
    for is_number, members in itertools.groupby(is_digit):
        start, end = end, end + len(list(members))
        if is_number:
            numbers.append(range(start, end))
    return numbers


def _is_in_phrase(tokens: Sequence[Token], number: range) -> bool:
    """Return whether a word other than a connector adjoins `number`, with no punctuation."""
    pairs = ((number.start - 1, number.start - 1), (number.stop, number.stop - 1))
    return any(
        _count_words([tokens[neighbour]]) and not tokens[left].key.endswith(",")
        for neighbour, left in pairs
        if 0 <= neighbour < len(tokens)
    )


def _is_ordinary_word(tokens: Sequence[Token], number: range, context: Context) -> bool:
    """Match a lone ambiguous word in a phrase, as in "one of them", "me too" or "Oh, I see"."""
    token = tokens[number.start]
    if len(number) > 1 or not token.is_ambiguous:
        return False
    if token.key in _INTERJECTIONS:
        has_word_beside = _count_words(tokens[max(number.start - 1, 0) : number.stop + 1]) > 1
        return has_word_beside or not (context.sensitive_word_count or context.run_digit_count)
    return _is_in_phrase(tokens, number)


def _follow_run(
    tokens: Sequence[Token], numbers: Sequence[range], context: Context
) -> tuple[int, int] | None:
    """Return the next `run_digit_count` and `gap_word_count`, or None if a number is sensitive."""
    digit_count, gap_count, end = context.run_digit_count, context.gap_word_count, 0
    for number in numbers:
        is_word = _is_ordinary_word(tokens, number, context)
        if is_word and tokens[number.start].key in _PREPOSITIONS:
            continue
        gap_count += _count_words(tokens[end : number.start])
        if gap_count > _MAX_GAP_WORDS:
            digit_count = 0
        members, end, gap_count = tokens[number.start : number.stop], number.stop, 0
        digit_count += sum(token.digit_count for token in members)
        certain = [token for token in members if token.digit_count > token.is_ambiguous]
        is_short = max(len(members), 2 * len(certain)) < _MIN_SENSITIVE_DIGITS and all(
            token.digit_count < _MIN_SENSITIVE_DIGITS or patterns.CLOCK_TIME.fullmatch(token.key)
            for token in certain
        )
        is_explained = is_word or (is_short and _is_in_phrase(tokens, number))
        if not is_explained or digit_count > MAX_READABLE_DIGITS:
            return None
    gap_count += _count_words(tokens[end:])
    return (digit_count, gap_count) if gap_count <= _MAX_GAP_WORDS else (0, 0)


def _extend_numbers(
    tokens: Sequence[Token], numbers: Sequence[range], is_complete: bool
) -> list[range]:
    """Add an expiry date's month, and the words that may be misrecognized or truncated digits.

    Those are one word between two numbers, adjacent clauses of one word, and a partial's last word.
    """

    def is_lone_word(index: int) -> bool:
        if not (0 <= index < len(tokens) and _count_words([tokens[index]])):
            return False
        is_last = index + 1 == len(tokens)
        starts_clause = index == 0 or tokens[index - 1].key.endswith(",")
        return (is_last and not is_complete) or (
            starts_clause and (is_last or tokens[index].key.endswith(","))
        )

    extended: list[range] = []
    for number in numbers:
        start, end = number.start, number.stop
        if start > 1 and tokens[start - 1].key in ("of", "de"):
            start -= 1
        has_month = start > 0 and patterns.MONTH.fullmatch(tokens[start - 1].key)
        start = start - 1 if has_month else number.start
        previous_end = extended[-1].stop if extended else 0
        while start > previous_end and is_lone_word(start - 1):
            start -= 1
        end = max(end, previous_end)
        while is_lone_word(end):
            end += 1
        if extended and previous_end == start - 1 and _count_words([tokens[start - 1]]):
            start -= 1
        extended.append(range(start, end))
    return extended


def _count_words(tokens: Iterable[Token]) -> int:
    return sum(not patterns.CONNECTOR.fullmatch(token.key) for token in tokens)
