"""Turns finals into keystrokes: spacing, capitals, spoken punctuation and "scratch that"."""

import math
import os
import re
import time
import unicodedata
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from kiku.clients.dictation_commands import (
    OPENING_MARKS,
    PUNCTUATION,
    SCRATCH,
    Token,
    parse_commands,
)
from kiku.clients.spacing import get_space_between

_ENGLISH = "en"
_SENTENCE_END = re.compile(r"(?:(?<!\.\w)[.?!][”)\"]*|\n)[ “(]*\Z")  # not "e.g."
ERASE_TIMEOUT_S = 8.0
"""Older text is never erased, since the user may have moved the cursor or typed since."""
_MAX_UNDOS = 100
_MAX_CHARACTERS = 100_000


class Edit(NamedTuple):
    backspace_count: int
    """The number of Backspace presses, which precede `text`."""
    text: str


class _Text(NamedTuple):
    content: str = ""
    model_mark_count: int = 0
    """How many marks at the end of `content` are the model's. A spoken mark replaces them."""
    typed_time: float = -math.inf

    def is_erasable(self, now: float) -> bool:
        return now - self.typed_time <= ERASE_TIMEOUT_S

    def append_word(self, word: str, language: str, now: float) -> _Text:
        starts_sentence = not self.content or _SENTENCE_END.search(self.content[-20:])
        if starts_sentence and word.islower():  # not "iPhone"
            word = word[0].upper() + word[1:]
        if language == _ENGLISH:
            word = re.sub(r"^i(?=$|['’,?!]|\.$)", "I", word)
        mark_count = len(word) - len(word.rstrip(PUNCTUATION))
        return _Text(self._join_text(word, language), mark_count, now)

    def append_mark(self, mark: str, now: float) -> _Text:
        if mark in OPENING_MARKS:
            return _Text(self._join_text(mark, _ENGLISH), 0, now)
        split_index = len(self.content) - self.model_mark_count
        model_marks = self.content[split_index:]
        replaces_marks = not mark.isspace() or model_marks.endswith(",")
        if model_marks == mark or (replaces_marks and self.is_erasable(now)):
            return _Text(self.content[:split_index] + mark, 0, now)
        return _Text(self.content + mark, 0, now)

    def _join_text(self, text: str, language: str) -> str:
        is_joined = self.content.endswith((*OPENING_MARKS, "\n", "-"))
        space = "" if is_joined else get_space_between(self.content, text, language)
        return self.content + space + text


def _get_boot_time() -> float:
    """Unlike `time.monotonic`, this clock advances while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class DictatedText:
    """The text typed so far. An edit erases only what was typed within `ERASE_TIMEOUT_S`."""

    def __init__(
        self, *, literal: bool = False, clock: Callable[[], float] = _get_boot_time
    ) -> None:
        self._literal = literal
        self._clock = clock
        self._text = _Text()
        self._undo_stack: deque[_Text] = deque(maxlen=_MAX_UNDOS)

    def reset_context(self) -> None:
        """Call this when the cursor has moved."""
        self._text = _Text()
        self._undo_stack.clear()

    def add_utterance(self, segments: list[str], language: str | None = None) -> Edit:
        """Return the keystrokes for an utterance, whose text is split at pauses into `segments`.

        Commands apply only to English: in Spanish, "colon" is a word.
        """
        language, now = language or _ENGLISH, self._clock()
        tokens = [
            Token(word, has_pause_before=index == 0)
            for segment in segments
            for index, word in enumerate(_split_printable_words(segment))
        ]
        has_commands = language == _ENGLISH and not self._literal
        text = previous_text = self._text
        for item in parse_commands(tokens) if has_commands else (token.text for token in tokens):
            if isinstance(item, str):
                text = text.append_word(item, language, now)
            elif item != SCRATCH:
                text = text.append_mark(item.mark, now)
            else:
                if text is self._text and self._undo_stack and text.is_erasable(now):
                    self._text = self._undo_stack.pop()
                text = self._text
        self._commit_text(text)
        before, after = (each.content.translate(_PLAIN_QUOTES) for each in (previous_text, text))
        common_length = len(os.path.commonprefix([before, after]))  # noqa: RUF071
        return Edit(len(before) - common_length, after[common_length:])

    def _commit_text(self, text: _Text) -> None:
        if text is not self._text:
            self._undo_stack.append(self._text)
            self._text = text
        if len(text.content) > _MAX_CHARACTERS:
            self._text = text._replace(content=text.content[-100:])
            self._undo_stack.clear()


# Quotes are curly in the text, to distinguish opening from closing, and straight on every keyboard.
_PLAIN_QUOTES = str.maketrans("“”", '""')


def _split_printable_words(text: str) -> list[str]:
    """Remove control characters, which would press keys such as Escape."""
    words = unicodedata.normalize("NFC", text).split()
    return [printable for word in words if (printable := "".join(filter(str.isprintable, word)))]
