"""Merges timed words into paragraphs, and formats them as Markdown."""

import re
from collections.abc import Iterable

from kiku.clients.spacing import join_words
from kiku.clients.subtitles import MAX_CUE_S, CueWord, ends_sentence
from kiku.clients.value_spans import find_value_continuations

# A paragraph starts with its timestamp, so only inline markup needs escapes. A "$" before a digit
# cannot close a formula, and a "&" is markup only in an entity.
_INLINE_MARKUP = re.compile(r"[\\`*_\[\]<>~^|]|\$(?!\d)|&(?=#?\w+;)|=(?==)")

_SENTENCE_BREAK_PAUSES = ((1000, 0.0), (700, 0.4), (450, 0.8), (250, 1.5), (0, 5.0))
"""Pairs of a paragraph length in characters, and the pause in seconds that ends it from there."""
_WORD_BREAK_PAUSES = ((2000, 0.0), (1400, 0.3), (1000, 0.8), (0, 10.0))
"""The same inside a sentence, which also limits text that has no punctuation."""
_MAX_LENGTH = 2100
"""From here, a break may also fall inside a value, such as a long run of digits."""
_VALUE_CONTEXT_WORD_COUNT = 5


class ParagraphWriter:
    """Buffers the words of a paragraph, which ends with its speaker's turn or at a pause."""

    def __init__(self) -> None:
        self._words: list[CueWord] = []
        self._length = 0
        self._stream_id = ""
        self._separator = ""

    def add_words(self, words: Iterable[CueWord], stream_id: str) -> str:
        """Return the paragraphs that `words` complete."""
        paragraphs = []
        for word in words:
            if self._words and (stream_id != self._stream_id or self._is_break_before(word)):
                paragraphs.append(self.flush_paragraph())
            self._stream_id = stream_id
            self._words.append(word)
            self._length += len(word.word) + (not word.attached)
        return "".join(paragraphs)

    def flush_paragraph(self) -> str:
        words, self._words, self._length = self._words, [], 0
        if not words:
            return ""
        minutes, seconds = divmod(int(words[0].start), 60)
        timestamp = f"[{minutes // 60:02}:{minutes % 60:02}:{seconds:02}]"
        label = f" **{_escape_markup(words[0].label)}:**" if words[0].label else ""
        separator, self._separator = self._separator, "\n"
        return f"{separator}{timestamp}{label} {_escape_markup(join_words(words))}\n"

    def _is_break_before(self, word: CueWord) -> bool:
        previous = self._words[-1]
        if word.label != previous.label or word.start < self._words[0].start:
            return True
        pauses = _SENTENCE_BREAK_PAUSES if ends_sentence(previous.word) else _WORD_BREAK_PAUSES
        min_pause_s = next(pause_s for length, pause_s in pauses if self._length >= length)
        pause_s = max(word.start - previous.end, 0)
        if pause_s < min_pause_s:
            return False
        texts = [each.word for each in (*self._words[-_VALUE_CONTEXT_WORD_COUNT:], word)]
        is_in_value = len(texts) - 1 in find_value_continuations(texts)
        return not is_in_value or pause_s > MAX_CUE_S or self._length > _MAX_LENGTH


def _escape_markup(text: str) -> str:
    return _INLINE_MARKUP.sub(r"\\\g<0>", text)
