"""Applies a user's corrections when stored finals are read. The stored events never change."""

import bisect
import dataclasses
import functools
import itertools
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import regex

from kiku.clients.messages import FinalEvent, Word
from kiku.clients.spacing import get_space_before, join_words
from kiku.daemon.outputs.search_terms import SPACED_CHARACTER

_APOSTROPHE = "['’]"
# Each boundary applies only between two characters of a script with spaces. A match does not
# split "don't" or "2.5", but may leave a possessive "'s".
_BOUNDARY = rf"(?:(?<!{SPACED_CHARACTER})|(?!{SPACED_CHARACTER}))"
_MATCH_START = rf"{_BOUNDARY}(?!(?<=\d[.,:])\d)"
_MATCH_END = rf"{_BOUNDARY}(?!(?<=\d)[.,:]\d|(?<=\p{{L}}){_APOSTROPHE}(?!s\b)\p{{L}})"
_SENTENCE_START = regex.compile(r"(?<=^\W*|[.!?]\W+)")


class _Edit(NamedTuple):
    start: int
    end: int
    replacement: str


class Correction(NamedTuple):
    """Replaces each occurrence of the words `wrong`, in any letter case, with `right`."""

    wrong: str
    right: str

    @classmethod
    def create(cls, wrong: str, right: str) -> Self:
        return cls(*(" ".join(unicodedata.normalize("NFC", s).split()) for s in (wrong, right)))

    @classmethod
    def deserialize(cls, value: str) -> Self:
        wrong, _, right = value.partition("\n")
        return cls(wrong, right)

    def serialize(self) -> str:
        return f"{self.wrong}\n{self.right}"

    def find_edits(self, text: str) -> list[_Edit]:
        """Return the replacements that change `text`, last first, so their offsets stay valid."""
        edits = []
        for match in _compile_pattern(self.wrong).finditer(text):
            right = self.right
            is_recasing = right.casefold() == match[0].casefold()
            is_capitalized = match[0][0].isupper() and _SENTENCE_START.match(text, match.start())
            if is_capitalized and right.split()[0].islower() and not is_recasing:
                right = right[0].upper() + right[1:]
            if right != match[0]:
                edits.append(_Edit(match.start(), match.end(), right))
        return edits[::-1]


def correct_text(text: str, corrections: Iterable[Correction]) -> str:
    for correction in corrections:
        for start, end, replacement in correction.find_edits(text):
            text = text[:start] + replacement + text[end:]
    return text


def correct_words(words: tuple[Word, ...], corrections: Iterable[Correction]) -> tuple[Word, ...]:
    """Apply `corrections` in order. Return `words` itself if none applies."""
    text = _join_without_fillers(words)
    for correction in corrections:
        for edit in correction.find_edits(text):
            words = _apply_edit(words, edit)
            text = _join_without_fillers(words)
    return words


def correct_final(final: FinalEvent, corrections: Iterable[Correction]) -> FinalEvent:
    """A changed final has no alternatives."""
    if (words := correct_words(final.words, corrections)) is final.words:
        return final
    text = _join_without_fillers(words)
    return dataclasses.replace(
        final, words=words, text=text, verbatim=join_words(words), alternatives=()
    )


@functools.lru_cache(maxsize=1024)
def _compile_pattern(wrong: str) -> regex.Pattern[str]:
    """The recognizer may have put a comma between two of the words."""
    words = (regex.sub(_APOSTROPHE, _APOSTROPHE, regex.escape(word)) for word in wrong.split())
    return regex.compile(f"(?V1i){_MATCH_START}{',? '.join(words)}{_MATCH_END}")


def _join_without_fillers(words: Iterable[Word]) -> str:
    return join_words(word for word in words if not word.filler)


def _apply_edit(words: Sequence[Word], edit: _Edit) -> tuple[Word, ...]:
    """The new words divide the replaced words' time equally. Fillers among those follow them."""
    indices = [index for index, word in enumerate(words) if not word.filler]
    spoken = [words[index] for index in indices]
    lengths = (len(a.word + get_space_before(b)) for a, b in itertools.pairwise(spoken))
    offsets = list(itertools.accumulate(lengths, initial=0))
    first, last = (bisect.bisect(offsets, offset) - 1 for offset in (edit.start, edit.end - 1))
    prefix = spoken[first].word[: edit.start - offsets[first]]
    suffix = spoken[last].word[edit.end - offsets[last] :]
    texts = f"{prefix}{edit.replacement}{suffix}".split()
    start_s = spoken[first].start
    duration_s = (spoken[last].end - start_s) / len(texts)
    replacements = (
        Word(
            word=text,
            start=round(start_s + index * duration_s, 3),
            end=round(start_s + (index + 1) * duration_s, 3),
            confidence=1.0,
            attached=None if index else spoken[first].attached,
            speaker=spoken[first].speaker,
        )
        for index, text in enumerate(texts)
    )
    start, stop = indices[first], indices[last] + 1
    fillers = (word for word in words[start:stop] if word.filler)
    return (*words[:start], *replacements, *fillers, *words[stop:])
