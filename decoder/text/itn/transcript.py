"""Renders words as the text that the ITN rules match, with each number span in angle brackets.

A span is a maximal run of number words and figures, as in "pay <one hundred and five> dollars". A
word such as "four-hour" or "B12" is part of it too, since an adjacent number may belong to it. A
rule takes a whole span or none of it, so it cannot cut one number in two.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kiku.decoder.text.itn.values import NumberParser
from kiku.decoder.text.letters import CLOSING_MARKS, OPENING_MARKS

_COMPLETE_FIGURE = re.compile(r"[0-9][0-9.,:]*(?:st|nd|rd|th|%|[ap]\.?m)")
_ESCAPES = str.maketrans("<>", "\N{REPLACEMENT CHARACTER}" * 2)


class Token(NamedTuple):
    """A word, split into its text and the surrounding punctuation."""

    opening: str
    text: str
    closing: str


def parse_token(word: str) -> Token:
    rest = word.lstrip(OPENING_MARKS)
    text = rest.rstrip(CLOSING_MARKS + "\N{NO-BREAK SPACE}-")
    return Token(word[: len(word) - len(rest)], text, rest[len(text) :])


class Transcript:
    def __init__(self, words: Sequence[str], parser: NumberParser) -> None:
        self.tokens = [parse_token(word) for word in words]
        spans = list(self._find_spans(parser))
        firsts, lasts = {start for start, _ in spans}, {end - 1 for _, end in spans}
        inner = {index for start, end in spans for index in range(start + 1, end)}
        self.index_by_start: dict[int, int] = {}
        """The word at each offset where a match may start."""
        self.index_by_end: dict[int, tuple[int, int]] = {}
        """The word at each offset where a match may end, and its count of matched closing marks."""
        parts, offset = [], 0
        for index, (opening, text, closing) in enumerate(self.tokens):
            body = "<" * (index in firsts) + text.translate(_ESCAPES) + ">" * (index in lasts)
            start = offset + len(opening)
            if index not in inner:
                self.index_by_start[start] = index
            for count in range(0 if index + 1 in inner else len(closing) + 1):
                self.index_by_end[start + len(body) + count] = index, count
            parts.append(opening + body + closing)
            offset += len(parts[-1]) + 1
        self.text = " ".join(parts)

    def _find_spans(self, parser: NumberParser) -> Iterator[tuple[int, int]]:
        keys = [token.text.lower() for token in self.tokens]
        # The next word, or "" if punctuation separates the two.
        next_keys = [
            "" if token.closing or following.opening else following.text.lower()
            for token, following in zip(self.tokens, self.tokens[1:], strict=False)
        ] + [""]
        start = 0
        while start < len(keys):
            end = start + 1
            if parser.is_span_start(keys[start], next_keys[start]):
                while (
                    next_keys[end - 1]
                    and not _COMPLETE_FIGURE.fullmatch(keys[end - 1])
                    and parser.is_span_continued(keys[end - 1], keys[end], next_keys[end])
                ):
                    end += 1
                yield start, end
            start = end
