"""Scores n-grams in batches. The search's automaton scores one at a time."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.ngrams import Ngrams
from kiku.training.ngrams.keys import MAX_WORDS, Keys, pack_keys
from kiku.training.ngrams.text import START, Text

OOV_ID = MAX_WORDS
"""The ID of any out-of-vocabulary word."""


class NgramScorer:
    """A back-off model, sorted for binary search."""

    def __init__(self, ngrams: Ngrams) -> None:
        self.words = ngrams.words
        self._levels = []
        for order in ngrams.orders:
            keys = pack_keys(order.words)
            order_indices = np.argsort(keys)
            self._levels.append(
                (keys[order_indices], order.log_prob[order_indices], order.backoff[order_indices])
            )

    def get_word_ids(self, words: Sequence[str]) -> NDArray[np.int32]:
        known = {word: word_id for word_id, word in enumerate(self.words)}
        return np.array([known.get(word, OOV_ID) for word in words], np.int32)

    def compute_log_probs(self, rows: NDArray[np.int32]) -> NDArray[np.float64]:
        """Return the log probability of each row's last word given the others; -inf if it is
        `OOV_ID`."""
        length = rows.shape[1]
        keys, log_prob, _ = self._levels[length - 1]
        index, is_present = _find_keys(keys, pack_keys(rows))
        result = np.full(len(rows), -np.inf)
        result[is_present] = log_prob[index]
        if length > 1:
            rest = rows[~is_present]
            keys, _, backoff = self._levels[length - 2]
            index, weighted = _find_keys(keys, pack_keys(rest[:, :-1]))
            shorter = self.compute_log_probs(rest[:, 1:])
            shorter[weighted] += backoff[index]
            result[~is_present] = shorter
        return result

    def score_text(self, text: Text) -> NDArray[np.float64]:
        """Return the log probability of each word and sentence end; -inf for an unknown word."""
        tokens = np.append(np.int32(OOV_ID), self.get_word_ids(text.words)[text.tokens])
        rows = np.lib.stride_tricks.sliding_window_view(tokens, 3).copy()
        # A history does not cross a sentence start.
        rows[text.tokens[:-1] == START, 0] = OOV_ID
        return self.compute_log_probs(rows[text.tokens[1:] != START])


def _find_keys(keys: Keys, queries: Keys) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the indices in `keys` of the `queries` that are present, and a mask of those."""
    index = np.searchsorted(keys, queries)
    found = np.append(keys, -1)[index] == queries
    return index[found], found


def compute_perplexity(log_probs: NDArray[np.float64]) -> float:
    """Out-of-vocabulary words, whose log probability is -inf, are excluded."""
    return float(np.exp(-log_probs[np.isfinite(log_probs)].mean()))
