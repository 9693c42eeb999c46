"""A word list entry, with the spoken forms and spellings under which it is recognized."""

from typing import NamedTuple

from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.search.viterbi.topology import Spelling


class SpokenForm(NamedTuple):
    """One spoken form of an entry."""

    text: str
    """In plain words, as the decoder outputs it before respelling."""
    spellings: tuple[Spelling, ...]
    misspellings: tuple[Spelling, ...]
    """Misspellings that the model may emit for it."""


class Hotword(NamedTuple):
    entry: WordEntry
    forms: tuple[SpokenForm, ...]
    """Excludes common words, or every "us" would become "US"."""
    is_pronounceable: bool
    is_common_word: bool
    """Whether the entry's own text is a common word."""
    possessive: SpokenForm | None
    """Without it, the search would drop the suffix of "Snowboy's" to match the hotword."""
