"""Handles a word list in capitals, as exported from a database, whose case is no spelling."""

import functools
from collections.abc import Sequence

import regex

from kiku.decoder.custom.words.budget import ENTRY_CACHE_SIZE
from kiku.decoder.custom.words.entries import WordEntry

_MAX_ACRONYM_LETTERS = 6
_MIN_LONG_ENTRIES = 3
_LETTERS = regex.compile(r"[\p{L}\p{M}]+(?:'S\b)?")
_ACRONYM = regex.compile(r"^(?:[B-DF-HJ-NP-TV-XZ]+|\w{1,2})$|\d|\w&\w")
_LINKING_WORDS = frozenset({"AND", "AT", "DE", "DEL", "FOR", "IN", "OF", "ON", "THE", "TO", "WITH"})


class _CaselessEntry(WordEntry):
    __slots__ = ()
    is_caseless = True


def mark_caseless_entries(entries: Sequence[WordEntry]) -> Sequence[WordEntry]:
    """If most entries in capitals are too long for acronyms, mark all of them as caseless, and
    convert them to title case. "NASA" and "NVIDIA" alone stay as they are."""
    texts = [entry.text for entry in entries if entry.text.isupper()]
    long_count = sum(sum(map(str.isalpha, text)) > _MAX_ACRONYM_LETTERS for text in texts)
    if long_count < max(_MIN_LONG_ENTRIES, len(texts) / 2):
        return entries
    return [_convert_entry(entry) if entry.text.isupper() else entry for entry in entries]


@functools.lru_cache(ENTRY_CACHE_SIZE)
def _convert_entry(entry: WordEntry) -> WordEntry:
    first, *others = entry.text.split()
    words = [_convert_word(first)]
    words += [word.lower() if word in _LINKING_WORDS else _convert_word(word) for word in others]
    return _CaselessEntry(" ".join(words), entry.sounds_like, entry.boost)


def _convert_word(word: str) -> str:
    if _ACRONYM.search(word):
        return word
    word = _LETTERS.sub(lambda letters: letters[0].capitalize(), word)
    return str(regex.sub(r"(?<=\bMc)\w", lambda letter: letter[0].upper(), word))


def copy_case(text: str, recognized: Sequence[str]) -> str:
    """Return a caseless entry's `text` in the case of the `recognized` words that it replaces."""
    by_key = {word.lower(): word for word in recognized}
    is_lower = " ".join(recognized).islower()
    return " ".join(
        by_key.get(word.lower(), word.lower() if is_lower and not word.isupper() else word)
        for word in text.split()
    )
