"""Shallow fusion with a trigram, which scores each word when it ends.

It never sees pauses, punctuation only ends a word, and a filler leaves the history unchanged.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.automaton import EMPTY_CONTEXT, Automaton, score_word
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.search.transducer.characters import hash_words
from kiku.dsp.jit import compile_inline

_FILLER = -1


@dataclass(frozen=True, kw_only=True)
class TrigramOptions:
    weight: float
    """The factor of a word's log probability."""
    word_bonus: float
    """Offsets the average word's log probability, which would favor fewer words."""
    min_log_prob: float
    """The floor on a word's log probability, and the value for an out-of-vocabulary word."""
    number_log_prob: float
    """For a word with digits, since the language model has only spelled-out numbers."""
    filler_penalty: float


class TrigramScorer(NamedTuple):
    automaton: Automaton
    hashes: NDArray[np.uint64]
    """Of the words and fillers, in ascending order."""
    word_ids: NDArray[np.int32]
    start_context: int
    weight: float
    word_bonus: float
    min_log_prob: float
    number_log_prob: float
    filler_penalty: float


def build_trigram_scorer(
    model: LanguageModel, fillers: Iterable[str], options: TrigramOptions
) -> TrigramScorer:
    word_ids = model.word_ids | dict.fromkeys(fillers, _FILLER)
    hashes = hash_words(list(word_ids))
    order = hashes.argsort()
    return TrigramScorer(
        model.automaton,
        hashes[order],
        np.array(list(word_ids.values()), np.int32)[order],
        int(model.start_context),
        **{name: float(value) for name, value in vars(options).items()},
    )


@compile_inline
def score_word_end(
    scorer: TrigramScorer, context: int, word: np.uint64, has_digits: bool
) -> tuple[float, int]:
    """Return the score of the word with hash `word`, and the context after it."""
    low, high = 0, len(scorer.hashes)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if scorer.hashes[middle] < word else (low, middle)
    log_prob = scorer.number_log_prob if has_digits else scorer.min_log_prob
    next_context = EMPTY_CONTEXT
    if low < len(scorer.hashes) and scorer.hashes[low] == word:
        if scorer.word_ids[low] == _FILLER:
            return -scorer.filler_penalty, context
        log_prob, next_context = score_word(scorer.automaton, context, scorer.word_ids[low])
    return scorer.weight * max(log_prob, scorer.min_log_prob) + scorer.word_bonus, next_context
