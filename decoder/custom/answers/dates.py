"""Parses a date to ISO 8601: "2024-03-05", or "--03-05" if no year was said."""

import datetime
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

from num2words import num2words

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.utterance import HESITATION, REQUESTS, Answer, Token, find_numbers
from kiku.decoder.custom.answers.vocabulary import normalize_key, pool_phrases, split_phrases
from kiku.decoder.text.itn.digits import DigitGroup
from kiku.decoder.text.languages import ENGLISH

_MONTHS = {
    normalize_key(name): number
    for names in vocabulary.MONTHS.values()
    for number, name in enumerate(split_phrases(names), 1)
}
_CONNECTORS = pool_phrases(vocabulary.DATE_CONNECTORS, vocabulary.CONNECTORS) | {HESITATION}
_CLOCK_WORDS = pool_phrases(vocabulary.CLOCK_WORDS)
_TWELVE_HOUR_TIME = re.compile(r"(0?\d|1[0-2])?([0-5]\d)?")
"""The hour is optional, since the minutes of "ten thirty" are a separate number."""
_YEARS = range(1900, 2100)
_MAX_YEARS_AHEAD = 10
"""A year of two digits is the latest one that is at most this far in the future."""
_YEAR_PREFIXES = ("19", "20", "1900", "2000")
"""Further words may continue them, as in "nineteen ... eighty"."""
_LEAP_YEAR = 2000

type _Fields = tuple[str, str, str]
"""The digits of a year, a month and a day. The year may be empty."""


def parse_date(tokens: Sequence[Token], language: str) -> Answer:
    tokens = [part for token in _mask_times(tokens, language) for part in _normalize_token(token)]
    runs, is_last_open = _find_runs(tokens, language)
    answers = [_parse_run(run, language) for run in runs]
    values = {answer.value for answer in answers} - {None}
    return Answer(
        values.pop() if len(values) == 1 else None, is_last_open and answers[-1].is_incomplete
    )


@functools.cache
def get_ordinals(language: str) -> dict[str, str]:
    """Return the ordinals that name a day, each with its cardinal."""
    days = range(1, 32) if language in (ENGLISH, "de") else [1]
    endings = ("", "n", "r") if language == "de" else ("",)
    return {
        num2words(day, lang=language, to="ordinal") + ending: num2words(day, lang=language)
        for day in days
        for ending in endings
    }


@functools.cache
def _pool_ordinals() -> dict[str, str]:
    pairs = (pair for language in vocabulary.LANGUAGES for pair in get_ordinals(language).items())
    return {normalize_key(ordinal): cardinal for ordinal, cardinal in pairs}


def _mask_times(tokens: Sequence[Token], language: str) -> list[Token]:
    """Replace a time of day by a word that is no number, since it would seem to be a year.

    Without a month's name, "12:29" may be the model's form of a month and a day.
    """
    has_month = any(token.key in _MONTHS for token in tokens)
    masked = list(tokens)
    for start, end, digits, _ in find_numbers(tokens, language):
        following = tokens[end].key if end < len(tokens) and not tokens[end - 1].closing else ""
        is_time = following in _CLOCK_WORDS
        if following == "am":  # It is also the verb of "am I right", and a German preposition.
            is_time = language != "de" and bool(_TWELVE_HOUR_TIME.fullmatch(digits))
        if is_time or (has_month and ":" in tokens[start].key):
            masked[start:end] = [Token("time", "time")] * (end - start)
    return masked


def _normalize_token(token: Token) -> list[Token]:
    """Split "3/5/24", and replace an ordinal by a cardinal that no later word can extend."""
    if cardinal := _pool_ordinals().get(token.key):
        return [Token(cardinal, normalize_key(cardinal), ",")]
    if re.fullmatch(r"\d+([-/.:,]\d+)+", token.key):
        return [Token(part, part, ",") for part in re.findall(r"\d+", token.key)]
    return [token]


def _find_runs(tokens: Sequence[Token], language: str) -> tuple[list[list[str]], bool]:
    """Return each run of numbers and month names, and whether one ends the utterance."""
    numbers = {group.start: group for group in find_numbers(tokens, language)}
    runs: list[list[str]] = [[]]
    index = 0
    while index < len(tokens):
        key, number = tokens[index].key, numbers.get(index)
        if key in _MONTHS:
            runs[-1].append(key)
        elif number and _is_in_date(number, tokens, is_first=not runs[-1]):
            runs[-1].append(number.digits)
            index = number.end - 1
        elif key not in _CONNECTORS:
            runs.append([])
        index += 1
    return [run for run in runs if run], bool(runs[-1])


def _is_in_date(number: DigitGroup, tokens: Sequence[Token], is_first: bool) -> bool:
    """Return False for the "one" of "which one", and for a homophone other than an inner "oh"."""
    if is_first:
        return not (
            number.is_ambiguous or (number.start and tokens[number.start - 1].key in REQUESTS)
        )
    return not number.is_ambiguous or number.digits == "0"


def _parse_run(run: list[str], language: str) -> Answer:
    months = [index for index, item in enumerate(run) if item in _MONTHS]
    if len(months) > 1:
        return Answer()
    candidates = _split_at_month(run, months[0]) if months else _split_numeric(run, language)
    for fields in candidates:
        if dates := {date: each[0] for each in fields if (date := _format_date(*each))}:
            date, year = dates.popitem()
            return Answer(None if dates else date, not year or year in _YEAR_PREFIXES)
    digit_count = sum(len(item) for item in run if item.isdecimal())
    return Answer(None, digit_count < (6 if months else 8))


def _split_at_month(run: list[str], index: int) -> Iterator[list[_Fields]]:
    """Yield the readings of a run with a month's name, the preferred ones first."""
    month, before, after = str(_MONTHS[run[index]]), "".join(run[:index]), run[index + 1 :]
    if before:
        yield [("".join(after), month, before)]
        yield [(before, month, "".join(after))] if len(before) == 4 else []
    else:
        for count in range(1, min(len(after), 1 + (after[:1] == ["0"])) + 1):
            yield [("".join(after[count:]), month, "".join(after[:count]))]


def _split_numeric(run: list[str], language: str) -> Iterator[list[_Fields]]:
    """Yield the readings of a run of numbers, which must include a year.

    Those that divide it between its numbers come first, and then those in the language's order.
    """
    digits, edges = "".join(run), {*itertools.accumulate(map(len, run))}
    if len(run) == 3 and len(run[0]) == 4:
        yield [(run[0], run[1], run[2])]
    splits = [(a, a + b) for a in (1, 2) for b in (1, 2) if len(digits) > a + b]
    is_year = len(run) == 1 and len(digits) <= 4
    for cuts in ([each for each in splits if edges >= {*each}], [] if is_year else splits):
        month_first = [(digits[b:], digits[:a], digits[a:b]) for a, b in cuts]
        day_first = [(year, day, month) for year, month, day in month_first]
        yield from (month_first, day_first) if language == ENGLISH else (day_first,)
        if len(run) > 1:  # "12 29" is a month and a day, and not 1/2/29.
            return


def _format_date(year: str, month: str, day: str) -> str | None:
    """Return None unless the fields are a date of the calendar."""
    if len(year) not in (0, 2, 4) or not 1 <= len(day) <= 2 or len(month) > 2:
        return None
    number = int(year or _LEAP_YEAR)
    if len(year) == 2:
        latest = datetime.datetime.now(datetime.UTC).year + _MAX_YEARS_AHEAD
        number = latest - (latest - number) % 100
    try:
        date = datetime.date(number, int(month), int(day))
    except ValueError:
        return None
    if number not in _YEARS:
        return None
    return date.isoformat() if year else f"--{date:%m-%d}"
