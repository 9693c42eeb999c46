"""The spoken forms of a word list entry, in ordinary words."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from kiku.decoder.custom.words.entries import WordEntry, format_entry
from kiku.decoder.lm.automaton import EMPTY_CONTEXT
from kiku.decoder.lm.model import LanguageModel

UNKNOWN_LOG_PROB = -16.0
RARE_LOG_PROB = -11.5  # beyond about the 5,000 most frequent English words
_FREQUENT_LOG_PROB = -7.0  # about the 150 most frequent English words
_MIN_PART_LENGTH = 3
_LARGE_VOCABULARY = 5_000  # in a smaller one every word is frequent


class SpokenEntry(NamedTuple):
    text: str
    """The written form."""
    forms: tuple[str, ...]
    """The spoken forms, except frequent words: otherwise every "us" would become "US"."""
    is_frequent: bool
    """Whether `text` is itself a frequent word."""
    is_caseless: bool = False


def compute_log_prob(
    model: LanguageModel, words: Iterable[str], context: int = EMPTY_CONTEXT
) -> float:
    total = 0.0
    for word in words:
        if (word_id := model.word_ids.get(word)) is None:
            score, context = UNKNOWN_LOG_PROB, EMPTY_CONTEXT
        else:
            score, context = model.score_word(context, word_id)
        total += max(score, UNKNOWN_LOG_PROB)
    return total


def has_large_vocabulary(model: LanguageModel) -> bool:
    """Return whether `model` can tell rare words from common ones."""
    return len(model.words) >= _LARGE_VOCABULARY


def is_frequent_word(model: LanguageModel, text: str) -> bool:
    word_id = model.word_ids.get(text)
    if word_id is None or not has_large_vocabulary(model):
        return False
    return bool(model.unigram_log_prob[word_id] > _FREQUENT_LOG_PROB)


def split_compounds(model: LanguageModel, text: str) -> str:
    """Split each OOV word into two in-vocabulary words where possible: "snow boy"."""
    vocabulary, words = model.word_ids, []
    for word in text.split():
        best, best_score = word, -math.inf
        for split_index in range(
            _MIN_PART_LENGTH, 0 if word in vocabulary else len(word) - _MIN_PART_LENGTH + 1
        ):
            if word[:split_index] in vocabulary and word[split_index:] in vocabulary:
                score = compute_log_prob(model, (word[:split_index], word[split_index:]))
                if score > best_score:
                    best, best_score = f"{word[:split_index]} {word[split_index:]}", score
        words.append(best)
    return " ".join(words)


def format_unpronounceable_hint(entry: WordEntry) -> str:
    if entry.sounds_like:
        forms = '" or "'.join(entry.sounds_like)
        return (
            f'no way to say "{entry.text}": the model cannot say "{forms}" either; '
            'use plain words that it knows after "="'
        )
    line = format_entry(WordEntry(entry.text, ("how it sounds",)))
    return f'no way to say "{entry.text}"; add one in plain words, as in: {line}'
