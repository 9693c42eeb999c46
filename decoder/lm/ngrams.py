"""N-gram tables as read from a file, before compilation for the search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SENTENCE_START = "<s>"
SENTENCE_END = "</s>"
UNKNOWN_WORD = "<unk>"
MAX_ORDER = 3


class NgramTable(NamedTuple):
    """All the n-grams of one order, with natural logs."""

    words: NDArray[np.int32]
    """Word ids shaped (count, order), oldest first."""
    log_prob: NDArray[np.float32]
    backoff: NDArray[np.float32]

    @classmethod
    def from_probabilities(
        cls,
        words: NDArray[np.int32],
        probability: NDArray[np.float64],
        backoff: NDArray[np.float64],
    ) -> NgramTable:
        return cls(words, np.log(probability).astype("f4"), np.log(backoff).astype("f4"))


@dataclass(frozen=True)
class Ngrams:
    words: list[str]
    orders: list[NgramTable]
    """Unigrams, in the order of `words`, then bigrams and trigrams where there are any."""
