"""The letter loop that spells out-of-vocabulary words."""

from itertools import chain

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.viterbi.ctc import CtcBuilder
from kiku.decoder.search.viterbi.network import IN_WORD, RECORD_UNIT, UNKNOWN
from kiku.decoder.search.viterbi.topology import Spelling


def add_spelling_loop(
    builder: CtcBuilder, spellings: list[Spelling], label: int, penalty: float, weight: float
) -> None:
    """Add a loop over all letter sequences, scored by a letter n-gram trained on `spellings`."""
    letters = np.array(sorted(builder.alphabet.letters.values()))
    boundary = len(letters)  # the word boundary symbol
    symbol_count = boundary + 1
    # A node is the last two letters, or the last one if two would need too many arcs.
    context_count = symbol_count**2 if spellings and boundary <= 48 else symbol_count
    log_prob = weight * _estimate_letter_ngram(spellings, letters, context_count)

    contexts = np.flatnonzero(np.arange(context_count) % symbol_count != boundary)
    node_by_context = np.zeros(context_count, np.int64)
    node_by_context[contexts] = np.arange(len(contexts))
    nodes = builder.add_nodes(letters[contexts % symbol_count], IN_WORD | RECORD_UNIT)

    start, symbols = context_count - 1, np.arange(boundary)
    builder.connect_nodes(
        builder.gaps[np.zeros(boundary)],
        nodes[node_by_context[(start * symbol_count + symbols) % context_count]],
        log_prob[start, :boundary] - penalty,
    )
    source, symbol = np.repeat(contexts, boundary), np.tile(symbols, len(contexts))
    target = (source * symbol_count + symbol) % context_count
    # A self-loop only extends a letter's duration, so `connect_nodes` omits that arc.
    builder.connect_nodes(
        nodes[node_by_context[source]], nodes[node_by_context[target]], log_prob[source, symbol]
    )
    builder.add_word_exits(nodes, 0, label, UNKNOWN, log_prob[contexts, boundary])


def _estimate_letter_ngram(
    spellings: list[Spelling], letters: NDArray[np.int64], context_count: int
) -> NDArray[np.float64]:
    """Return log P(symbol | context), shaped (contexts, letters + 1)."""
    boundary = len(letters)
    lengths = np.fromiter(map(len, spellings), np.int64)
    units, starts = (
        np.fromiter(chain.from_iterable(spellings), np.int64),
        lengths.cumsum() - lengths,
    )
    symbols = np.where(np.isin(units, letters), np.searchsorted(letters, units), boundary)
    symbols = np.concatenate([[boundary], np.insert(symbols, starts, boundary), [boundary]])
    older = np.where(symbols[1:-1] == boundary, boundary, symbols[:-2])
    context = (older * (boundary + 1) + symbols[1:-1]) % context_count
    counts = np.bincount(
        context * (boundary + 1) + symbols[2:], minlength=context_count * (boundary + 1)
    )
    smoothed = counts.reshape(context_count, boundary + 1) + 0.1
    return np.asarray(np.log(smoothed / smoothed.sum(axis=1, keepdims=True)))
