"""Bounds a word list's cost. "RP-3614" has eight spoken forms of 40 letters; a name has one."""

import functools
from collections.abc import Iterable

from kiku.decoder.custom.words.entries import MAX_ENTRIES
from kiku.decoder.text.hotword_forms import verbalize_hotword
from kiku.decoder.text.languages import ENGLISH

ENTRY_CACHE_SIZE = 2 * MAX_ENTRIES
"""The entries in each LRU cache, so that a change to a list processes only its new entries."""
_MAX_BIASING_LETTERS = 600_000


@functools.lru_cache(ENTRY_CACHE_SIZE)
def get_cached_spoken_forms(text: str, language: str = ENGLISH) -> tuple[str, ...]:
    return tuple(verbalize_hotword(text, language))


class SpokenFormBudget:
    """Gives each entry an equal quota of letters. An unused remainder goes to later entries."""

    def __init__(self, letter_count: int, entry_count: int) -> None:
        self._remaining_letters = letter_count
        self._remaining_entries = entry_count

    @property
    def quota(self) -> int:
        """The number of letters available to the next entry."""
        return self._remaining_letters // self._remaining_entries

    def select_forms(
        self, forms: tuple[str, ...], required: tuple[str, ...] = ()
    ) -> tuple[str, ...]:
        """Return the first of `forms`, the others that fit the quota, and all of `required`."""
        remaining_letters = self.quota
        kept = [
            form
            for index, form in enumerate(forms)
            if (remaining_letters := remaining_letters - len(form)) >= 0 or not index
        ]
        self._remaining_letters -= sum(map(len, (*kept, *required)))
        self._remaining_entries -= 1
        return (*kept, *required)


def compute_max_form_length(lengths: Iterable[int]) -> int:
    """Return the maximum form length at which all forms together fit the search's limit.

    Longer forms get no contextual biasing, but are still respelled.
    """
    remaining_letters = _MAX_BIASING_LETTERS
    for length in sorted(lengths):
        if (remaining_letters := remaining_letters - length) < 0:
            return length - 1
    return _MAX_BIASING_LETTERS
