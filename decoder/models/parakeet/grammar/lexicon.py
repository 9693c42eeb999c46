"""The spellings that Parakeet may emit for a grammar's words, without spaces."""

import functools
from collections.abc import Iterable, Mapping, Sequence, Set

from kiku.decoder.custom.grammar.automaton import WordAutomaton
from kiku.decoder.custom.grammar.spoken_forms import list_token_forms
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.search.transducer.characters import normalize_unspaced
from kiku.decoder.text.hotword_forms import fold_text
from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.verbalization import list_abbreviations, verbalize_word

_NUMBERS = (*range(100), *range(100, 1000, 100), *range(1000, 10_001, 1000))
_MAX_FILLER_LETTERS = 200_000  # summed over all states

Arcs = list[dict[str, list[int]]]
"""For each state, the target states of each key. A key with spaces is several grammar words."""


def generate_spellings(
    text: str, other_forms: Iterable[str], model: LanguageModel, language: str, alphabet: Set[str]
) -> list[str]:
    """Return the spellings of `text` and of the user's `other_forms` that `alphabet` can write."""
    forms = [*list_token_forms(text, model, language), *other_forms]
    if language == ENGLISH:
        forms += [*map(fold_text, forms), *list_abbreviations(text.lower())]
    forms = [form for form in forms if alphabet >= set(form.replace(" ", ""))]
    if any(map(str.isdigit, text)) or not any(mark in text for mark in "+#&@*=°"):
        forms.append(text)  # The letters of "C#" alone are another word.
    spellings = dict.fromkeys(map(normalize_unspaced, forms))
    return [each for each in spellings if each and alphabet >= set(each)]


def collect_arcs(automaton: WordAutomaton) -> Arcs:
    arcs: Arcs = [{} for _ in automaton.arcs]
    for targets, outgoing in zip(arcs, automaton.arcs, strict=True):
        for key, _, target in outgoing:
            targets.setdefault(key, []).append(target)
    return arcs


def add_number_arcs(arcs: Arcs, spellings: dict[str, list[str]], language: str) -> None:
    """Add arcs that let "25" match the words "twenty five", since the model often emits digits."""
    for words, digits in _get_number_spellings(language).items():
        if all(word in spellings for word in words):
            key = " ".join(words)
            spellings.setdefault(key, []).append(digits)
            for state, outgoing in enumerate(arcs):
                if len(words) > 1 and (targets := _follow_words(arcs, state, words)):
                    outgoing[key] = targets


def _follow_words(arcs: Arcs, state: int, words: Sequence[str]) -> list[int]:
    states = [state]
    for word in words:
        states = list({target: None for each in states for target in arcs[each].get(word, ())})
    return states


@functools.cache
def _get_number_spellings(language: str) -> dict[tuple[str, ...], str]:
    spellings = {form: str(n) for n in _NUMBERS for form in verbalize_word(str(n), language)[:1]}
    return spellings | {("oh",): "0"} if language == ENGLISH else spellings


def select_filler_spellings(fillers: Mapping[str, str], state_count: int) -> dict[str, str]:
    """Map unspaced spellings to `verbatim` ones, up to the size limit for `state_count` states."""
    remaining_count, spellings = _MAX_FILLER_LETTERS // state_count, {}
    for form, verbatim in fillers.items():
        if (letters := normalize_unspaced(form)) and (
            remaining_count := remaining_count - len(letters)
        ) >= 0:
            spellings[letters] = verbatim
    return spellings
