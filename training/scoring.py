"""Word error rates, with bootstrap intervals over utterances. Rates are fractions, not percent."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein

RESAMPLE_COUNT = 2000
COVERAGE = 0.95


@dataclass(frozen=True, slots=True)
class ErrorCounts:
    words: int = 0
    """In the normalized reference."""
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions


class Interval(NamedTuple):
    low: float
    high: float


@cache
def _load_normalizer() -> Callable[[str], str]:
    from whisper_normalizer.english import EnglishTextNormalizer

    normalizer: Callable[[str], str] = EnglishTextNormalizer()
    return normalizer


def normalize_english(text: str) -> list[str]:
    """Return the words to compare: no case, punctuation or fillers, and one spelling per number."""
    # Whisper's rules for contractions know only the straight apostrophe.
    return _load_normalizer()(text.replace("’", "'")).split()


def split_words(text: str) -> list[str]:
    """Return words without case or punctuation, for other languages, where "um" can be a word."""
    return [word for each in text.split() if (word := "".join(split_characters(each)))]


def split_characters(text: str) -> list[str]:
    """Return the characters of any script, without case, punctuation or spaces."""
    normalized = unicodedata.normalize("NFKC", text).casefold()
    return [each for each in normalized if unicodedata.category(each)[0] in "LMN"]


def count_errors(
    reference: str, hypothesis: str, tokenize: Callable[[str], list[str]] = normalize_english
) -> ErrorCounts:
    expected = tokenize(reference)
    edits = Counter(edit.tag for edit in Levenshtein.editops(expected, tokenize(hypothesis)))
    return ErrorCounts(len(expected), edits["replace"], edits["delete"], edits["insert"])


def sum_counts(counts: Sequence[ErrorCounts]) -> ErrorCounts:
    return ErrorCounts(
        words=sum(each.words for each in counts),
        substitutions=sum(each.substitutions for each in counts),
        deletions=sum(each.deletions for each in counts),
        insertions=sum(each.insertions for each in counts),
    )


def compute_wer(counts: Sequence[ErrorCounts]) -> float:
    """Return total errors over total reference words, so that a long utterance weighs more."""
    total = sum_counts(counts)
    if not total.words:
        raise ValueError("the references hold no words")
    return total.errors / total.words


def compute_wer_interval(counts: Sequence[ErrorCounts], *, seed: int = 0) -> Interval:
    """Return the 95 % confidence interval of the word error rate."""
    return _bootstrap_quotient([each.errors for each in counts], [c.words for c in counts], seed)


def compute_ratio_interval(
    counts: Sequence[ErrorCounts], baseline: Sequence[ErrorCounts], *, seed: int = 0
) -> Interval:
    """Return the 95 % interval of the WER ratio of `counts` to `baseline`, for the same utterances.

    The bootstrap is paired, so that each utterance's difficulty cancels.
    """
    if [each.words for each in counts] != [each.words for each in baseline]:
        raise ValueError("a paired interval needs the same utterances, in the same order")
    return _bootstrap_quotient([each.errors for each in counts], [b.errors for b in baseline], seed)


def _bootstrap_quotient(numerators: list[int], denominators: list[int], seed: int) -> Interval:
    if not any(denominators):
        raise ValueError("nothing to divide by: no reference words, or no errors in the baseline")
    table = np.array([numerators, denominators], dtype=np.float64)
    random = np.random.default_rng(seed)
    sums: NDArray[np.float64] = np.array(
        [
            table[:, random.integers(len(numerators), size=len(numerators))].sum(1)
            for _ in range(RESAMPLE_COUNT)
        ]
    )
    sums = sums[sums.any(axis=1)]  # 0 / 0 is dropped; n / 0 stays, as infinity
    with np.errstate(divide="ignore"):
        quotients = sums[:, 0] / sums[:, 1]
    tail = (1 - COVERAGE) / 2
    low, high = np.quantile(quotients, [tail, 1 - tail], method="nearest")
    return Interval(float(low), float(high))
