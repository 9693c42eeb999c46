"""Recognition results: words, n-best alternatives and hypotheses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Word:
    word: str
    start: float
    """Seconds from the stream's start."""
    end: float
    confidence: float
    """The estimated probability, from 0 to 1, that the word is correct."""
    filler: bool = False
    attached: bool = False
    """True if no space precedes it, as in Japanese or Chinese."""
    speaker: int | None = None
    """In a final with diarization: 0, 1, 2... in order of first appearance."""


def join_words(words: Iterable[Word]) -> str:
    parts = [part for word in words for part in ("" if word.attached else " ", word.word)]
    return "".join(parts[1:])


@dataclass(frozen=True, slots=True)
class Alternative:
    """One entry of an utterance's n-best list."""

    text: str
    confidence: float
    """Its posterior probability, from 0 to 1, normalized over the scored hypotheses."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Hypothesis:
    """A partial, which replaces the last one of its utterance, or the final that closes it."""

    utterance: int
    """0, 1, 2... in a stream."""
    final: bool
    words: tuple[Word, ...]
    audio_time: float
    """Seconds of the stream that had been consumed."""
    stable: int = 0
    """In a partial: this many leading words stay the same in later partials."""
    end_of_turn_probability: float | None = None
    """In a partial in a pause: the probability that the speaker has finished."""
    alternatives: tuple[Alternative, ...] = ()
    """In a final, on request: the n-best list, starting with `text`."""
    slots: Mapping[str, str] = field(default_factory=dict, hash=False)
    """In a final: the words that each tag of a grammar matched."""
    command: str | None = None
    """In a final: the name of the enrolled command that was matched."""
    rejected: bool = False
    """In a final: there was speech, but it matched neither the grammar nor a command."""
    language: str | None = None
    """The language code, such as "de". None if it is not identified, as in most partials."""
    unknown_language: bool = False
    """In a final: the speech is probably in a language that the model does not support."""
    value: str | None = None
    """In a final: the parsed answer, if the utterance is of the kind that `expect` names."""
    is_value_private: bool = False
    """In a final under redaction: `value` is for the stream's owner, and no event publishes it."""

    @property
    def text(self) -> str:
        """The words without fillers."""
        return join_words(word for word in self.words if not word.filler)

    @property
    def is_empty(self) -> bool:
        """Whether it reports nothing: no word, command, rejection or unknown language."""
        return not (self.words or self.command or self.rejected or self.unknown_language)

    @property
    def verbatim(self) -> str:
        """The words with fillers."""
        return join_words(self.words)
