"""Expands word list entries into the spoken forms and spellings that a model can recognize."""

import functools
from collections.abc import Sequence

from kiku.decoder.custom.words.budget import (
    ENTRY_CACHE_SIZE,
    SpokenFormBudget,
    get_cached_spoken_forms,
)
from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.custom.words.spoken_forms import is_frequent_word, split_compounds
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.hotwords.hotword import Hotword, SpokenForm
from kiku.decoder.text.hotword_forms import fold_text, verbalize_hotword

_MAX_SPELLINGS = 8
_MAX_LETTERS = 150_000
"""For all verbalizations of a word list. Each of them can add two misspellings."""


class HotwordBuilder:
    """Builds the hotwords for one model, and caches them across word lists."""

    def __init__(self, first_pass: FirstPass) -> None:
        self.first_pass = first_pass
        self._build_cached = functools.lru_cache(ENTRY_CACHE_SIZE)(
            functools.partial(_build_hotword, first_pass)
        )

    def build_hotwords(self, entries: Sequence[WordEntry]) -> list[Hotword]:
        hotwords, budget = [], SpokenFormBudget(_MAX_LETTERS, len(entries))
        for entry in entries:
            letter_budget, verbalizations = (
                budget.quota,
                budget.select_forms(get_cached_spoken_forms(entry.text)),
            )
            hotwords.append(
                self._build_cached(
                    entry, verbalizations, sum(map(len, verbalizations)) > letter_budget
                )
            )
        return hotwords


def _build_hotword(
    first_pass: FirstPass, entry: WordEntry, verbalizations: tuple[str, ...], is_over_budget: bool
) -> Hotword:
    model = first_pass.graph.language_model
    # Maps each form to whether it is kept even if it is a common word.
    is_forced = dict.fromkeys(verbalizations, entry.boost > 0)
    is_forced |= {form: True for text in entry.sounds_like for form in verbalize_hotword(text)[:2]}
    forms = [_build_form(first_pass, text, is_over_budget) for text in is_forced]
    forms = [form for form in forms if form.spellings or form.misspellings]
    if learned := first_pass.variants.get(entry.text.lower()):
        first, *others = forms or [SpokenForm(entry.text.lower(), (), ())]
        spellings = tuple(dict.fromkeys([*first.spellings, *learned]))
        forms = [first._replace(spellings=spellings), *others]
    kept = tuple(f for f in forms if is_forced.get(f.text) or not is_frequent_word(model, f.text))
    is_common_word = entry.boost <= 0 and is_frequent_word(model, fold_text(entry.text))
    possessive = _build_possessive(first_pass, kept[0].text) if kept else None
    return Hotword(entry, kept, bool(forms), is_common_word, possessive)


def _build_possessive(first_pass: FirstPass, text: str) -> SpokenForm | None:
    spellings = [] if text.endswith(("'s", "'")) else first_pass.topology.get_spellings(f"{text}'s")
    return SpokenForm(f"{text}'s", tuple(spellings), ()) if spellings else None


def _build_form(first_pass: FirstPass, text: str, is_over_budget: bool) -> SpokenForm:
    if not (spellings := first_pass.get_spellings(text)):
        text = fold_text(text)
        spellings = first_pass.get_spellings(text)
    model, normalized = first_pass.graph.language_model, fold_text(text)
    # A list over its budget gets no misspellings for phrases of in-vocabulary words.
    is_oov = any(
        word not in model.word_ids
        for word in (normalized.split() if is_over_budget else [normalized])
    )
    others = [split_compounds(model, normalized)] if is_oov else []
    if first_pass.misspelling_model and is_oov:
        others += first_pass.misspelling_model.predict_for_oov_word(normalized)
    misspellings = (each for other in others if other for each in first_pass.get_spellings(other))
    new_misspellings = [each for each in dict.fromkeys(misspellings) if each not in spellings]
    return SpokenForm(
        text, tuple(spellings[:_MAX_SPELLINGS]), tuple(new_misspellings[:_MAX_SPELLINGS])
    )
