"""The spellings that Parakeet may emit for a hotword."""

import dataclasses
import functools
import re
import weakref
from collections.abc import Callable, Mapping, Sequence, Set
from typing import NamedTuple

from kiku.decoder.custom.pronunciations import normalize_word_key
from kiku.decoder.custom.words.budget import (
    ENTRY_CACHE_SIZE,
    SpokenFormBudget,
    get_cached_spoken_forms,
)
from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.custom.words.spoken_forms import (
    RARE_LOG_PROB,
    SpokenEntry,
    compute_log_prob,
    is_frequent_word,
    split_compounds,
)
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.search.transducer.characters import normalize_text
from kiku.decoder.text.hotword_forms import fold_text, verbalize_hotword
from kiku.decoder.text.languages import ENGLISH

_MAX_LETTERS = 250_000
"""The limit on the generated verbalizations of a list. Forms that the user gave are always used."""
_NUMBER_LETTERS = 60
_DIGIT = re.compile(r"\d")
_WORD = re.compile(r"(?<![\w'])[^\W\d_](?:'?[^\W\d_]){2,}(?!\w)")
_SILENT_MARKS = re.compile(r"(?<=\w)[-.,:/](?=\w)|[.,!?](?= |$)|['’ ]")


class CompiledEntry(NamedTuple):
    entry: WordEntry
    spoken: SpokenEntry
    spellings: Mapping[str, float]
    """Maps each normalized spelling to its log probability under the trigram."""
    is_pronounceable: bool
    rare_words: Mapping[str, WordEntry]
    """The rare words of a phrase, by their normalized spellings."""


_CACHES = weakref.WeakKeyDictionary[LanguageModel, Callable[..., CompiledEntry]]()


def normalize_spelling(text: str) -> str:
    return " ".join(normalize_text(text).split())


def compile_entries(
    entries: Sequence[WordEntry],
    learned_spellings: Mapping[str, Sequence[str]],
    model: LanguageModel,
    language: str,
    alphabet: Set[str],
) -> list[CompiledEntry]:
    compiled, budget = [], SpokenFormBudget(_MAX_LETTERS, len(entries))
    compile_entry, alphabet = _get_cached_compiler(model), frozenset(alphabet)
    for entry in entries:
        written = _get_written_forms(entry.text)
        # In a long list a number matches only as digits, which the model usually emits.
        as_digits = written and budget.quota < _NUMBER_LETTERS and _DIGIT.search(entry.text)
        verbalizations = budget.select_forms(
            () if as_digits else get_cached_spoken_forms(entry.text, language), written
        )
        learned = (
            tuple(learned_spellings.get(normalize_word_key(entry.text), ()))
            if learned_spellings
            else ()
        )
        compiled.append(compile_entry(entry, verbalizations, learned, language, alphabet))
    return compiled


def _get_cached_compiler(model: LanguageModel) -> Callable[..., CompiledEntry]:
    """Return `_compile_entry` bound to `model`, with a cache that has the model's lifetime."""
    if model not in _CACHES:
        compile_entry = functools.partial(_compile_entry, weakref.proxy(model))
        _CACHES[model] = functools.lru_cache(ENTRY_CACHE_SIZE)(compile_entry)
    return _CACHES[model]


def _compile_entry(
    model: LanguageModel,
    entry: WordEntry,
    verbalizations: tuple[str, ...],
    learned: tuple[str, ...],
    language: str,
    alphabet: Set[str],
) -> CompiledEntry:
    is_required = dict.fromkeys(verbalizations, entry.boost > 0)
    for text in entry.sounds_like:
        is_required |= dict.fromkeys(
            [*verbalize_hotword(text, language)[:2], *_get_written_forms(text)], True
        )
    is_required |= dict.fromkeys(learned, True)
    if language == ENGLISH:
        is_required |= {fold_text(form): required for form, required in is_required.items()}
    pronounceable = [form for form in is_required if _can_write(form, alphabet)]
    forms = [
        form for form in pronounceable if is_required[form] or not is_frequent_word(model, form)
    ]
    parts = [split_compounds(model, form) for form in forms[:1]]
    is_common = entry.boost <= 0 and is_frequent_word(model, fold_text(entry.text))
    spellings = {
        each: compute_log_prob(model, each.split())
        for each in map(normalize_spelling, [*forms, *parts])
    }
    spoken = SpokenEntry(entry.text, tuple(forms), is_common, entry.is_caseless)
    rare_words = _find_rare_words(model, entry, language, alphabet)
    return CompiledEntry(entry, spoken, spellings, bool(pronounceable), rare_words)


def _find_rare_words(
    model: LanguageModel, entry: WordEntry, language: str, alphabet: Set[str]
) -> dict[str, WordEntry]:
    if entry.text.isalpha() or (words := _WORD.findall(entry.text)) == [entry.text]:
        return {}
    spellings = {
        normalize_spelling(fold_text(word) if language == ENGLISH else word): word for word in words
    }
    return {
        spelling: dataclasses.replace(entry, text=word, sounds_like=())
        for spelling, word in spellings.items()
        if _can_write(spelling, alphabet) and compute_log_prob(model, [spelling]) < RARE_LOG_PROB
    }


@functools.lru_cache(ENTRY_CACHE_SIZE)
def _get_written_forms(text: str) -> tuple[str, ...]:
    """Return "gpt 4" and "gpt4" for "GPT-4", but nothing for "C++", whose letters are another
    word."""
    if not _SILENT_MARKS.sub("", text).isalnum():
        return ()
    return normalize_spelling(text), normalize_spelling(text.replace("-", ""))


def _can_write(form: str, alphabet: Set[str]) -> bool:
    return bool(letters := form.replace(" ", "")) and alphabet >= set(letters)
