"""Applies the ITN rules to words, and keeps their timestamps and confidences."""

import bisect
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

from kiku.decoder.hypothesis import Word, join_words
from kiku.decoder.text.itn.digits import find_digit_groups
from kiku.decoder.text.itn.rules import Rule, find_rewrites, load_rules
from kiku.decoder.text.itn.transcript import parse_token
from kiku.decoder.text.itn.values import PARSERS, NumberParser
from kiku.decoder.text.languages import ENGLISH

_MIN_PAUSE_S, _MAX_GROUP_DIGITS = 0.5, 4
_MAX_PASSES = 4


def apply_itn(words: Sequence[Word], language: str = ENGLISH) -> tuple[Word, ...]:
    """Apply ITN. A filler inside a value is moved after it, and keeps its times."""
    return _apply_table(words, "english" if language == ENGLISH else "other_languages", language)


def write_numerals(words: Sequence[Word], language: str = ENGLISH) -> tuple[Word, ...]:
    """Write in figures the numbers that `apply_itn` leaves in words, as "two" and "third"."""
    return _apply_table(words, "numerals", language)


def abbreviate_units(words: Sequence[Word], language: str = ENGLISH) -> tuple[Word, ...]:
    """Abbreviate the English metric units that follow a number: "five milligrams" is "5 mg"."""
    return _apply_table(words, "units", language) if language == ENGLISH else tuple(words)


def rewrite_text(
    text: str, rewrite: Callable[[Sequence[Word], str], Sequence[Word]], language: str = ENGLISH
) -> str:
    """Apply `rewrite`, which is one of the functions above, to text with no timestamps."""
    return join_words(rewrite([Word(word, 0, 0, 1) for word in text.split(" ")], language))


def _apply_table(words: Sequence[Word], table_name: str, language: str) -> tuple[Word, ...]:
    if language not in PARSERS:
        return tuple(words)
    rules, parser = load_rules(table_name, language), PARSERS[language]
    result: list[Word] = []
    for part in _split_at_pauses(words, parser):
        for _ in range(_MAX_PASSES):  # A rule can match the output of another.
            previous, part = part, _apply_rules(part, rules, parser)
            if part == previous:
                break
        result += part
    return tuple(result)


def _split_at_pauses(words: Sequence[Word], parser: NumberParser) -> Iterator[list[Word]]:
    """Split at a pause after a long digit run, since one number is spoken in short groups."""
    start = digit_count = 0
    for index, (word, following) in enumerate(itertools.pairwise(words), 1):
        digit_count = digit_count + 1 if parser.parse_digit(word.word.lower().rstrip(",")) else 0
        if following.start - word.end >= _MIN_PAUSE_S:
            if digit_count > _MAX_GROUP_DIGITS:
                yield list(words[start:index])
                start = index
            digit_count = 0
    yield list(words[start:])


def _apply_rules(words: Sequence[Word], rules: Sequence[Rule], parser: NumberParser) -> list[Word]:
    indices = [index for index, word in enumerate(words) if not word.filler]
    result: list[Word] = []
    next_index = 0
    for start, end, text in find_rewrites([words[i].word for i in indices], rules, parser):
        result += words[next_index : indices[start]]
        next_index = indices[end - 1] + 1
        original_words = words[indices[start] : next_index]
        result += _replace_words(original_words, text.split(" "), parser.grammar.language)
    return [*result, *words[next_index:]]


def _replace_words(words: Sequence[Word], parts: Sequence[str], language: str) -> Sequence[Word]:
    spoken_words = [word for word in words if not word.filler]
    if parts == [word.word for word in spoken_words]:
        return words
    confidence = min(word.confidence for word in spoken_words)
    replacements = [
        dataclasses.replace(spoken_words[0], word=part, start=start, end=end, confidence=confidence)
        for part, (start, end) in zip(
            parts, _align_parts(spoken_words, parts, language), strict=True
        )
    ]
    return sorted([*replacements, *(word for word in words if word.filler)], key=lambda w: w.start)


def _align_parts(
    words: Sequence[Word], parts: Sequence[str], language: str
) -> list[tuple[float, float]]:
    """Return each part's start and end. Parts take words in proportion to their characters."""
    if len(parts) == 1:
        return [(words[0].start, words[-1].end)]
    keys = [parse_token(word.word).text.lower() for word in words]
    if len(words) > 1 and _strip_marks(keys[-1]) == _strip_marks(parts[-1].lower()):
        return [*_align_parts(words[:-1], parts[:-1], language), (words[-1].start, words[-1].end)]
    lengths = [float(len(_strip_marks(key)) or 1) for key in keys]
    for start, end, digits, _ in find_digit_groups(keys, language):
        if keys[start].isalpha():
            lengths[start:end] = [len(digits) / (end - start)] * (end - start)
    word_edges = [0, *itertools.accumulate(lengths)]
    part_edges = [0, *itertools.accumulate(len(_strip_marks(part)) or 1 for part in parts)]
    offsets = [edge * word_edges[-1] / part_edges[-1] for edge in part_edges]

    def get_time(offset: float, bias: float) -> float:
        index = bisect.bisect(word_edges, offset + bias) - 1
        word, fraction = words[index], (offset - word_edges[index]) / lengths[index]
        return round(word.start + fraction * (word.end - word.start), 3)

    # The bias selects the word on the part's side of an offset that lies between two words.
    return [(get_time(a, 1e-6), get_time(b, -1e-6)) for a, b in itertools.pairwise(offsets)]


def _strip_marks(text: str) -> str:
    return re.sub(r"\W", "", text)
