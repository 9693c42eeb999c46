"""Segments timed words into cues, and formats them as SRT or WebVTT."""

import bisect
import html
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from kiku.clients.spacing import join_words
from kiku.clients.value_spans import find_value_continuations

MAX_LINE_LENGTH = 42
"""In columns, as `_measure_width` counts them."""
MAX_CUE_S = 7.0
MIN_CUE_S = 0.8
"""A cue lasts at least this long, even if that delays the next one."""
PREFERRED_MIN_CUE_S = 1.0
READING_SPEED_CPS = 17.0
"""Characters per second. A cue extends into a pause until it is readable at this speed."""
MAX_PAUSE_IN_CUE_S = 2.5
VTT_HEADER = "WEBVTT\n\n"

# Both exceed the gain of the best break, which is a long pause after a sentence.
_SINGLE_WORD_COST = 60.0
_SHORT_CUE_COST = 20.0
_SPLIT_VALUE_COST = 1000.0
"""So a date or an amount is split only if no cue can hold it."""
_CLOSING_PUNCTUATION = "\"'”’»)]」』"
_ABBREVIATIONS = frozenset({"mr.", "mrs.", "ms.", "dr.", "prof.", "st.", "vs.", "e.g.", "i.e."})
_CLAUSE_OPENERS = frozenset(
    {"and", "but", "or", "so", "because", "when", "while", "which", "who", "if", "although", "that"}
)
_NO_BREAK_AFTER = _ABBREVIATIONS | {
    "a",
    "an",
    "the",
    "of",
    "to",
    "in",
    "at",
    "my",
    "your",
    "i",
    "and",
}


class CueWord(NamedTuple):
    word: str
    start: float
    end: float
    attached: bool = False
    label: str = ""
    """The speaker label, which all words of a cue share."""


class Cue(NamedTuple):
    start: float
    end: float
    lines: tuple[str, ...]
    label: str = ""
    """The first line reserves space for the label, and may be empty as a result."""


class CueSegmenter:
    """Segments one stream's words into cues of one or two lines, at minimum total cost.

    The last cue's words stay pending, and are segmented again with the next words.
    """

    def __init__(self) -> None:
        self.pending_words: list[CueWord] = []
        self.last_cue_end = 0.0

    def add_words(self, words: Sequence[CueWord]) -> list[Cue]:
        """Return the cues that `words` complete."""
        if not words:
            return []
        words = [*self.pending_words, *words]
        *spans, (last, _) = _find_min_cost_spans(words)
        self.pending_words = words[last:]
        return [self._build_cue(words[first:stop], words[stop].start) for first, stop in spans]

    def flush_cues(self, silence_end_s: float) -> list[Cue]:
        """Return the pending words as a cue, whose reading time may extend to `silence_end_s`."""
        words, self.pending_words = self.pending_words, []
        return [self._build_cue(words, silence_end_s)] if words else []

    def _build_cue(self, words: Sequence[CueWord], silence_end_s: float) -> Cue:
        lines = _wrap_lines(words)
        start = max(words[0].start, self.last_cue_end)
        display_s = max(PREFERRED_MIN_CUE_S, sum(map(_measure_width, lines)) / READING_SPEED_CPS)
        self.last_cue_end = max(
            words[-1].end, min(start + display_s, silence_end_s), start + MIN_CUE_S
        )
        return Cue(start, self.last_cue_end, lines, words[0].label)


def _find_min_cost_spans(words: Sequence[CueWord]) -> list[tuple[int, int]]:
    """Return each cue's `(first, stop)` word indices, by dynamic programming."""
    best = [(0.0, 0)]  # for the first n words: the minimum cost, and the last cue's start index
    offsets = _compute_column_offsets(words)
    break_costs = _compute_break_costs(words)
    for stop in range(1, len(words) + 1):
        next_start = words[stop].start if stop < len(words) else math.inf
        candidates = []
        for first in range(stop - 1, -1, -1):
            cost = _compute_cue_cost(words[first:stop], offsets[first : stop + 1], next_start)
            if cost == math.inf:
                break
            candidates.append((best[first][0] + break_costs[first] + cost, first))
            is_in_value = break_costs[first] > _SPLIT_VALUE_COST / 2
            if not _can_share_cue(words[first - 1], words[first], is_in_value):
                break
        best.append(min(candidates))
    spans = []
    stop = len(words)
    while stop:
        spans.append((best[stop][1], stop))
        stop = best[stop][1]
    return spans[::-1]


def _can_share_cue(before: CueWord, after: CueWord, is_in_value: bool) -> bool:
    is_close = is_in_value or after.start - before.end <= MAX_PAUSE_IN_CUE_S
    return before.label == after.label and is_close


def _measure_width(text: str) -> int:
    """Return the columns of `text`. A Chinese, Japanese or Korean character takes two."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(each) in ("W", "F")) for each in text)


def _compute_column_offsets(words: Sequence[CueWord]) -> list[int]:
    """Return the column offset of each word and of the end, counting each word's space."""
    return [
        0,
        *itertools.accumulate(_measure_width(word.word) + (not word.attached) for word in words),
    ]


def _compute_cue_cost(words: Sequence[CueWord], offsets: Sequence[int], next_start: float) -> float:
    start_offset = offsets[0] + (not words[0].attached)
    top_word_count = max(
        bisect.bisect(
            offsets,
            start_offset + MAX_LINE_LENGTH - _measure_width(_format_label_prefix(words[0].label)),
        )
        - 1,
        0,
    )
    bottom_length = (
        0
        if top_word_count == len(words)
        else offsets[-1] - offsets[top_word_count] - (not words[top_word_count].attached)
    )
    if len(words) > 1 and (
        bottom_length > MAX_LINE_LENGTH or words[-1].end - words[0].start > MAX_CUE_S
    ):
        return math.inf
    # The square makes cues of even length cheapest.
    underfill = (1 - (offsets[-1] - start_offset) / (2 * MAX_LINE_LENGTH)) ** 2
    is_too_short = next_start - words[0].start < MIN_CUE_S
    return (
        1 + 2 * underfill + _SINGLE_WORD_COST * (len(words) == 1) + _SHORT_CUE_COST * is_too_short
    )


def ends_sentence(text: str) -> bool:
    text = text.lower().rstrip(_CLOSING_PUNCTUATION)
    return text.endswith(tuple(".?!…。？！")) and text not in _ABBREVIATIONS


def _compute_break_costs(words: Sequence[CueWord]) -> list[float]:
    """Return the cost of a break before each word."""
    costs = [0.0, *itertools.starmap(_compute_break_cost, itertools.pairwise(words))]
    for index in find_value_continuations([word.word for word in words]):
        costs[index] += _SPLIT_VALUE_COST
    return costs


def _compute_break_cost(before: CueWord, after: CueWord) -> float:
    """Return the cost of a break between two words. It is negative where a break is preferred."""
    previous_word = before.word.lower().rstrip(_CLOSING_PUNCTUATION)
    pause_s = min(max(after.start - before.end, 0), 2)
    if previous_word in _NO_BREAK_AFTER:
        cost = 6.0
    elif ends_sentence(previous_word):
        cost = -3.0
    elif previous_word.endswith(tuple(",;:—、，")):
        cost = 0.5
    else:
        cost = 2.0 if after.word.lower() in _CLAUSE_OPENERS else 4.0
    return cost - 7 * pause_s


def _wrap_lines(words: Sequence[CueWord]) -> tuple[str, ...]:
    indent, text = _measure_width(_format_label_prefix(words[0].label)), join_words(words)
    if indent + _measure_width(text) <= MAX_LINE_LENGTH:
        return (text,)
    candidates, break_costs = [], _compute_break_costs(words)
    for split_index in range(1, len(words)):
        top, bottom = join_words(words[:split_index]), join_words(words[split_index:])
        top_width, bottom_width = indent + _measure_width(top), _measure_width(bottom)
        if max(top_width, bottom_width) <= MAX_LINE_LENGTH:
            imbalance = abs(top_width - bottom_width) / 8
            candidates.append((break_costs[split_index] + imbalance, (top, bottom)))
    if candidates:
        return min(candidates)[1]
    return ("", text) if indent else (text,)


def _format_label_prefix(label: str) -> str:
    """Return "label: ". A long label is elided in the middle, since names differ at their ends."""
    if _measure_width(label) > MAX_LINE_LENGTH - 1:
        half_length = (MAX_LINE_LENGTH // 2 - 1) // max(map(_measure_width, label))
        label = f"{label[:half_length]}…{label[-half_length:]}"
    return f"{label}: " if label else ""


def _format_timing(cue: Cue, decimal_mark: str) -> str:
    def format_timestamp(seconds: float) -> str:
        minutes, ms = divmod(round(seconds * 1000), 60_000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{ms // 1000:02}{decimal_mark}{ms % 1000:03}"

    return f"{format_timestamp(cue.start)} --> {format_timestamp(cue.end)}"


def format_srt(cue: Cue, cue_number: int) -> str:
    top, *rest = cue.lines
    text = "\n".join([(_format_label_prefix(cue.label) + top).rstrip(), *rest])
    # SRT has no escapes. An invisible word joiner stops players from parsing a tag or a timing.
    text = re.sub(r"[<{\\]|--(?=>)", "\\g<0>\u2060", text)
    return f"{cue_number}\n{_format_timing(cue, ',')}\n{text}\n\n"


def format_vtt(cue: Cue) -> str:
    text = html.escape("\n".join(filter(None, cue.lines)), quote=False)
    if cue.label:
        text = f"<v {html.escape(cue.label, quote=False)}>{text}"
    return f"{_format_timing(cue, '.')}\n{text}\n\n"
