"""Labels recognized words as correct or not, against the reference transcript."""

from collections.abc import Sequence
from difflib import SequenceMatcher

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.text.verbalization import verbalize_word
from kiku.training.scoring import normalize_english


def label_correct_words(reference: str, words: Sequence[str]) -> NDArray[np.bool_]:
    expected = [
        part for word in reference.lower().split() for part in _select_spoken_form(word, "")
    ]
    context = f" {' '.join(expected)} "
    parts = [
        (part, n) for n, word in enumerate(words) for part in _select_spoken_form(word, context)
    ]
    spoken = [part for part, _ in parts]
    is_correct = np.ones(len(words), bool)
    for _, start, end, first, last in SequenceMatcher(None, spoken, expected, False).get_opcodes():
        if normalize_english(" ".join(spoken[start:end])) != normalize_english(
            " ".join(expected[first:last])
        ):
            is_correct[[word_index for _, word_index in parts[start:end]]] = False
    return is_correct


def _select_spoken_form(word: str, context: str) -> Sequence[str]:
    """Return the longest spoken form of `word` that occurs in `context`, or else its first."""
    forms = verbalize_word(word) or [(word,)]
    return max(
        (form for form in forms if f" {' '.join(form)} " in context), key=len, default=forms[0]
    )
