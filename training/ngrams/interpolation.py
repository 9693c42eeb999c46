"""Interpolates two back-off models: P = weight × P_domain + (1 − weight) × P_general.

That holds exactly for every n-gram that either lists. The rest back off, with weights that
renormalize each history's probabilities.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.ngrams import Ngrams, NgramTable
from kiku.training.ngrams.estimation import ZERO_PROBABILITY
from kiku.training.ngrams.keys import Keys, pack_keys, unpack_keys
from kiku.training.ngrams.table import NgramScorer
from kiku.training.ngrams.text import START

_MIN_BACKOFF_MASS = 1e-6  # a quantized model's probabilities can sum to slightly over 1
_EM_ITERATIONS = 100


def interpolate_models(domain: Ngrams, general: Ngrams, weight: float) -> Ngrams:
    """Both models are trigrams, and `domain` comes from `estimate_kneser_ney`."""
    words = list(dict.fromkeys([*domain.words, *general.words]))
    word_ids = {word: word_id for word_id, word in enumerate(words)}
    new_ids = np.array([word_ids[word] for word in general.words], np.int32)
    general = Ngrams(words, [o._replace(words=new_ids[o.words]) for o in general.orders])
    domain_table, general_table = NgramScorer(domain), NgramScorer(general)

    def get_keys(length: int) -> list[Keys]:
        return [pack_keys(model.orders[length - 1].words) for model in (domain, general)]

    def compute_probabilities(rows: NDArray[np.int32]) -> NDArray[np.float64]:
        domain_p, general_p = (
            np.exp(table.compute_log_probs(rows)) for table in (domain_table, general_table)
        )
        return np.asarray(weight * domain_p + (1 - weight) * general_p)

    triples = unpack_keys(_merge_keys(get_keys(3)), 3)
    # A pruned model may lack a trigram's two bigrams, which other ARPA readers require.
    pair_keys = _merge_keys([*get_keys(2), pack_keys(triples[:, :2]), pack_keys(triples[:, 1:])])
    singles, pairs = unpack_keys(np.arange(len(words)), 1), unpack_keys(pair_keys, 2)

    p_unigram = compute_probabilities(singles)
    p_unigram[START] = ZERO_PROBABILITY
    p_unigram /= p_unigram.sum()
    p_bigram, unigram_backoff = _normalize_probabilities(
        compute_probabilities(pairs), p_unigram[pairs[:, 1]], pairs[:, 0], len(words)
    )
    history, shorter = (
        np.searchsorted(pair_keys, pack_keys(part)) for part in (triples[:, :2], triples[:, 1:])
    )
    p_trigram, bigram_backoff = _normalize_probabilities(
        compute_probabilities(triples), p_bigram[shorter], history, len(pairs)
    )
    return Ngrams(
        words,
        [
            NgramTable.from_probabilities(singles, p_unigram, unigram_backoff),
            NgramTable.from_probabilities(pairs, p_bigram, bigram_backoff),
            NgramTable.from_probabilities(triples, p_trigram, np.ones(len(triples))),
        ],
    )


def _merge_keys(groups: list[Keys]) -> Keys:
    keys = np.sort(np.concatenate(groups))
    return keys[np.diff(keys, prepend=-1) > 0]


def _normalize_probabilities(
    probability: NDArray[np.float64],
    backed_off: NDArray[np.float64],
    history: NDArray[np.integer],
    history_count: int,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the n-grams' probabilities, and the back-off weight of each history."""
    explicit_mass = np.bincount(history, probability, history_count)
    backoff_mass = np.maximum(1 - explicit_mass, _MIN_BACKOFF_MASS)
    implicit_mass = np.maximum(
        1 - np.bincount(history, backed_off, history_count), _MIN_BACKOFF_MASS
    )
    return probability / (explicit_mass + backoff_mass)[history], backoff_mass / implicit_mass


def fit_weight(domain: NDArray[np.float64], general: NDArray[np.float64]) -> float:
    """Return the maximum-likelihood weight, by EM, from each model's held-out log probabilities."""
    known = np.isfinite(domain) | np.isfinite(general)
    domain, general = np.exp(domain[known]), np.exp(general[known])
    weight = 0.5
    for _ in range(_EM_ITERATIONS):
        weight = float(np.mean(weight * domain / (weight * domain + (1 - weight) * general)))
    return weight


def remove_words(ngrams: Ngrams, is_excluded: Callable[[str], bool]) -> Ngrams:
    """Drop the n-grams with an excluded word. The result is unnormalized until interpolated."""
    is_included = np.array([not is_excluded(word) for word in ngrams.words])
    new_ids = np.cumsum(is_included, dtype=np.int32) - 1
    orders = []
    for order in ngrams.orders:
        kept = is_included[order.words].all(axis=1)
        orders.append(
            NgramTable(new_ids[order.words[kept]], order.log_prob[kept], order.backoff[kept])
        )
    return Ngrams([word for word in ngrams.words if not is_excluded(word)], orders)
