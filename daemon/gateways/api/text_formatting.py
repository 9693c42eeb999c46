"""Text formatting of finals that both APIs share."""

import collections
import re
from collections.abc import Iterable, Sequence

from kiku.clients.messages import FinalEvent, TranscriptEvent, Word
from kiku.clients.spacing import get_space_between
from kiku.decoder.text.redaction.detection import PLACEHOLDER

_PUNCTUATION = re.compile(r"^[\"“”„«»(\[¿¡「『]+|[\"“”„«»)\].,;:?!…。，、？！」』]+$")


def get_words(transcript: TranscriptEvent, *, fillers: bool = False) -> list[Word]:
    return [word for word in transcript.words if fillers or not word.filler]


def strip_punctuation(word: Word) -> str:
    """Return the word without surrounding punctuation. "don't", "3.5" and "C++" keep theirs."""
    if PLACEHOLDER in word.word:
        return PLACEHOLDER
    return _PUNCTUATION.sub("", word.word.strip()) or word.word


def format_continuation(previous_text: str, final: FinalEvent) -> str:
    """Return the text of `final`, with any space that it needs after `previous_text`."""
    return (
        get_space_between(previous_text, final.text, final.language) + final.text
        if final.text
        else ""
    )


def join_finals(finals: Iterable[FinalEvent]) -> str:
    texts = [""]
    for final in finals:
        if text := format_continuation(texts[-1], final):
            texts.append(text)
    return "".join(texts)


def rank_languages(finals: Sequence[FinalEvent]) -> list[str]:
    """Return the language codes by descending word count."""
    counts = collections.Counter(final.language for final in finals for _ in get_words(final))
    return [code for code, _ in counts.most_common() if code]
