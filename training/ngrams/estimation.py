"""Estimates an interpolated, modified Kneser-Ney trigram (Chen and Goodman, 1998).

    P(w | h) = (count(h w) - D(count)) / count(h) + backoff(h) P(w | h without its oldest word)

Below the trigrams, a count is the continuation count: the number of distinct preceding words.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.ngrams import Ngrams, NgramTable
from kiku.training.ngrams.arpa_writer import write_arpa
from kiku.training.ngrams.keys import Keys, pack_keys, unpack_keys
from kiku.training.ngrams.text import START, Text

__all__ = ["ZERO_PROBABILITY", "estimate_kneser_ney", "estimate_trigram", "write_arpa"]

_FALLBACK_DISCOUNTS = np.array([0.0, 0.5, 1.0, 1.5])  # for texts with too few n-grams
ZERO_PROBABILITY = 1e-99  # ARPA's representation of probability zero


class _Counts(NamedTuple):
    keys: Keys
    """In ascending order."""
    counts: NDArray[np.int64]


def estimate_trigram(sentences: Iterable[Sequence[str]]) -> Ngrams:
    """Words are not normalized, and empty sentences are skipped. Raises `ModelError`."""
    return estimate_kneser_ney(Text.from_sentences(sentences))


def estimate_kneser_ney(text: Text) -> Ngrams:
    words = text.words
    unigrams, bigrams, trigrams = _count_ngrams(text.tokens, len(words))

    discounted, backoff_mass = _apply_discounts(unigrams.counts, np.zeros(len(words), np.int64), 1)
    p_unigram = discounted + backoff_mass[0] / (len(words) - 1)
    p_unigram[START] = ZERO_PROBABILITY

    pairs = unpack_keys(bigrams.keys, 2)
    discounted, unigram_backoff = _apply_discounts(bigrams.counts, pairs[:, 0], len(words))
    p_bigram = discounted + unigram_backoff[pairs[:, 0]] * p_unigram[pairs[:, 1]]

    triples = unpack_keys(trigrams.keys, 3)
    history = np.searchsorted(bigrams.keys, pack_keys(triples[:, :2]))
    discounted, bigram_backoff = _apply_discounts(trigrams.counts, history, len(pairs))
    shorter = np.searchsorted(bigrams.keys, pack_keys(triples[:, 1:]))
    p_trigram = discounted + bigram_backoff[history] * p_bigram[shorter]

    levels = [
        (unpack_keys(unigrams.keys, 1), p_unigram, unigram_backoff),
        (pairs, p_bigram, bigram_backoff),
        (triples, p_trigram, np.ones(len(triples))),
    ]
    return Ngrams(words, [NgramTable.from_probabilities(*level) for level in levels])


def _count_ngrams(tokens: NDArray[np.int32], word_count: int) -> tuple[_Counts, _Counts, _Counts]:
    windows = np.lib.stride_tricks.sliding_window_view(tokens, 3)
    within_sentence = (windows[:, 1] != START) & (windows[:, 2] != START)
    trigrams = _Counts(*np.unique(pack_keys(windows)[within_sentence], return_counts=True))
    # A sentence's first bigram has no preceding word, so it keeps its raw count.
    openings = pack_keys(windows[windows[:, 0] == START, :2])
    endings = pack_keys(unpack_keys(trigrams.keys, 3)[:, 1:])
    bigrams = _Counts(*np.unique(np.concatenate([openings, endings]), return_counts=True))
    continuation_counts = np.bincount(unpack_keys(bigrams.keys, 2)[:, 1], minlength=word_count)
    return _Counts(np.arange(word_count), continuation_counts), bigrams, trigrams


def _apply_discounts(
    counts: NDArray[np.int64], history: NDArray[np.integer], history_count: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each n-gram's discounted probability, and each history's back-off mass."""
    discounts = _estimate_discounts(counts)[np.minimum(counts, 3)]
    total = np.bincount(history, counts, history_count)
    backoff_mass = np.ones(history_count)
    np.divide(
        np.bincount(history, discounts, history_count), total, out=backoff_mass, where=total > 0
    )
    return (counts - discounts) / total[history], backoff_mass


def _estimate_discounts(counts: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return the discounts for counts of 0, 1, 2, and 3 or more."""
    count_of_counts = np.bincount(np.minimum(counts, 5), minlength=6)[
        1:5
    ]  # n-grams seen 1 to 4 times
    if not count_of_counts.all():
        return _FALLBACK_DISCOUNTS
    times = np.arange(1, 4)
    discounts = (
        times
        - (times + 1)
        * count_of_counts[0]
        / (count_of_counts[0] + 2 * count_of_counts[1])
        * count_of_counts[1:]
        / count_of_counts[:-1]
    )
    return np.append(0.0, discounts) if (discounts > 0).all() else _FALLBACK_DISCOUNTS
