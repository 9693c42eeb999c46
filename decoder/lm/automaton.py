"""A back-off n-gram model as an automaton whose arcs are stored in one hash table.

A context is an integer id: 0 is the empty history, then come the one-word histories, then the
two-word histories that change some probability. Histories with equal predictions share an id, which
lets the search recombine them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.ngrams import Ngrams, NgramTable
from kiku.dsp.jit import compile_inline

EMPTY_CONTEXT = 0
ENTRY = np.dtype([("context", "i4"), ("word", "i4"), ("log_prob", "f4"), ("next", "i4")])
CONTEXT = np.dtype([("backoff", "f4"), ("shorter", "i4")])
_LOAD_FACTOR = 0.6  # most lookups miss and back off, and a high load factor slows misses


class Automaton(NamedTuple):
    entries: NDArray[Any]
    """Open addressing; a free slot has context -1."""
    contexts: NDArray[Any]


@compile_inline
def _find_slot(entries: NDArray[Any], context: int, word: int) -> int:
    hashed = ((np.uint64(context) << np.uint64(32)) | np.uint64(word)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    slot = np.int64(((hashed >> np.uint64(32)) * np.uint64(len(entries))) >> np.uint64(32))
    while entries[slot].context >= 0 and (
        entries[slot].context != context or entries[slot].word != word
    ):
        slot = slot + 1 if slot + 1 < len(entries) else np.int64(0)
    return int(slot)


@compile_inline
def score_word(model: Automaton, context: int, word: int) -> tuple[float, int]:
    """Return log P(`word`

    `context`), and the context after the word.
    """
    log_prob = 0.0
    while context >= 0:
        entry = model.entries[_find_slot(model.entries, context, word)]
        if entry.context >= 0:
            return log_prob + entry.log_prob, entry.next
        log_prob += model.contexts[context].backoff
        context = model.contexts[context].shorter
    return -np.inf, EMPTY_CONTEXT


@compile_inline
def _insert_entries(entries: NDArray[Any], new_entries: NDArray[Any]) -> None:
    for index in range(len(new_entries)):
        entries[_find_slot(entries, new_entries[index].context, new_entries[index].word)] = (
            new_entries[index]
        )


def compile_automaton(ngrams: Ngrams) -> Automaton:
    word_count = len(ngrams.words)
    unigrams, bigrams, trigrams = _pad_to_trigram(ngrams)

    def compute_pair_keys(words: NDArray[np.int32]) -> NDArray[np.int64]:
        return words[:, 0].astype(np.int64) * word_count + words[:, 1]

    pairs = np.union1d(
        compute_pair_keys(trigrams.words), compute_pair_keys(bigrams.words)[bigrams.backoff != 0]
    )
    older, newer = np.divmod(pairs, word_count)
    first_pair = 1 + word_count
    # A unigram model has no history.
    after_word = np.arange(1, first_pair) if len(ngrams.orders) > 1 else np.zeros(word_count, int)

    def find_next_context(words: NDArray[np.int32]) -> NDArray[np.int64]:
        keys = compute_pair_keys(words)
        index = np.searchsorted(pairs, keys)
        is_known = np.append(pairs, -1)[index] == keys
        return np.where(is_known, first_pair + index, after_word[words[:, 1]])

    contexts = np.zeros(first_pair + len(pairs), CONTEXT)
    contexts["shorter"][EMPTY_CONTEXT] = -1
    contexts["shorter"][first_pair:] = 1 + newer
    contexts["backoff"][1:first_pair] = unigrams.backoff
    weighted = bigrams.backoff != 0
    contexts["backoff"][find_next_context(bigrams.words[weighted])] = bigrams.backoff[weighted]

    # A pruned file may list a trigram without the bigram that leads to its history.
    orphan = ~np.isin(pairs, compute_pair_keys(bigrams.words))
    older, newer = older[orphan], newer[orphan]
    groups = [
        (EMPTY_CONTEXT, np.arange(word_count), unigrams.log_prob, after_word),
        (
            1 + older,
            newer,
            unigrams.backoff[older] + unigrams.log_prob[newer],
            first_pair + np.flatnonzero(orphan),
        ),
        (
            1 + bigrams.words[:, 0],
            bigrams.words[:, 1],
            bigrams.log_prob,
            find_next_context(bigrams.words),
        ),
        (
            find_next_context(trigrams.words),
            trigrams.words[:, 2],
            trigrams.log_prob,
            find_next_context(trigrams.words[:, 1:]),
        ),
    ]
    entries = np.zeros(int(sum(len(group[1]) for group in groups) / _LOAD_FACTOR) + 2, ENTRY)
    entries["context"] = -1
    for group in groups:
        new_entries = np.empty(len(group[1]), ENTRY)
        (
            new_entries["context"],
            new_entries["word"],
            new_entries["log_prob"],
            new_entries["next"],
        ) = group
        _insert_entries(entries, new_entries)
    return Automaton(entries, contexts)


def _pad_to_trigram(ngrams: Ngrams) -> list[NgramTable]:
    *lower, highest = ngrams.orders
    orders = [*lower, highest._replace(backoff=np.zeros_like(highest.backoff))]
    empty = np.zeros(0, np.float32)
    for length in range(len(orders) + 1, 4):
        orders.append(NgramTable(np.zeros((0, length), np.int32), empty, empty))
    return orders
