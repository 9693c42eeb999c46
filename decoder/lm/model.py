"""A compiled n-gram language model and its vocabulary."""

import functools

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.automaton import (
    EMPTY_CONTEXT,
    Automaton,
    compile_automaton,
    score_word,
)
from kiku.decoder.lm.ngrams import SENTENCE_END, SENTENCE_START, Ngrams, NgramTable


class LanguageModel:
    def __init__(
        self, words: list[str], unigram_log_prob: NDArray[np.float32], automaton: Automaton
    ) -> None:
        self.words = words
        self.unigram_log_prob = unigram_log_prob
        self.automaton = automaton
        markers = {
            word.lower(): word_id for word_id, word in enumerate(words) if word.startswith("<")
        }
        self.end_word = markers.get(SENTENCE_END, -1)
        self.start_context = (
            self.score_word(EMPTY_CONTEXT, markers[SENTENCE_START])[1]
            if SENTENCE_START in markers
            else EMPTY_CONTEXT
        )

    @classmethod
    def from_ngrams(cls, ngrams: Ngrams) -> LanguageModel:
        return cls(ngrams.words, ngrams.orders[0].log_prob, compile_automaton(ngrams))

    @functools.cached_property
    def word_ids(self) -> dict[str, int]:
        """The id of each word, keyed by its lower-case form."""
        return {word.lower(): word_id for word_id, word in enumerate(self.words)}

    def score_word(self, context: int, word: int) -> tuple[float, int]:
        # 32-bit arguments reuse the specialization compiled for the search.
        return score_word(self.automaton, np.int32(context), np.int32(word))  # type: ignore[arg-type]


@functools.cache
def get_empty_language_model() -> LanguageModel:
    """Return a model with an empty vocabulary, under which every word is OOV."""
    zero_log_prob = np.zeros(1, np.float32)
    only_end = NgramTable(np.zeros((1, 1), np.int32), zero_log_prob, zero_log_prob)
    return LanguageModel.from_ngrams(Ngrams([SENTENCE_END], [only_end]))
