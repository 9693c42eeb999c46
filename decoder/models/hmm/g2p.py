"""Grapheme-to-phoneme conversion by analogy with similarly spelled dictionary words."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.viterbi.topology import Spelling
from kiku.dsp.jit import compile_inline

_MAX_WORD_LENGTH = 40
_ITERATION_COUNT = 3
_CONTEXT_LETTERS = 6
_SECOND_PHONE_COST = 3.0
_UNALIGNED = -1


@compile_inline
def _align_words(
    letters: NDArray[np.int32],
    phones: NDArray[np.int32],
    bounds: NDArray[np.int64],
    log_prob: NDArray[np.float64],
    scores: NDArray[np.float64],
    backpointers: NDArray[np.int8],
    letter_phones: NDArray[np.int32],
) -> None:
    """Align each letter to zero, one or two of its word's phones. Phone 0 is the empty phone."""
    for word in range(len(bounds) - 1):
        word_letters = letters[bounds[word, 0] : bounds[word + 1, 0] - 1]
        word_phones = phones[bounds[word, 1] : bounds[word + 1, 1]]
        for j in range(len(word_phones) + 1):
            scores[0, j] = -np.inf if j else 0.0
        for i in range(1, len(word_letters) + 1):
            phone_log_probs = log_prob[word_letters[i - 1]]
            for j in range(len(word_phones) + 1):
                best, backpointers[i, j] = scores[i - 1, j] + phone_log_probs[0], 0
                gain = 0.0
                for count in range(1, min(j, 2) + 1):
                    gain += (
                        phone_log_probs[word_phones[j - count]] - (count - 1) * _SECOND_PHONE_COST
                    )
                    if scores[i - 1, j - count] + gain > best:
                        best, backpointers[i, j] = scores[i - 1, j - count] + gain, count
                scores[i, j] = best
        j = len(word_phones)
        for i in range(len(word_letters), 0, -1):
            phone_pair = letter_phones[bounds[word, 0] + i - 1]
            count = backpointers[i, j]
            j -= count
            phone_pair[0] = word_phones[j] if count else 0
            phone_pair[1] = word_phones[j + 1] if count == 2 else 0


class G2pModel:
    """Gives each letter its most frequent phones in the longest matching letter context."""

    def __init__(self, entries: Sequence[tuple[str, Spelling]], phone_count: int) -> None:
        entries = [(w, s) for w, s in entries if len(s) <= 2 * len(w) <= 2 * _MAX_WORD_LENGTH]
        text = (
            " " * _CONTEXT_LETTERS
            + "".join(f"{word} " for word, _ in entries)
            + " " * _CONTEXT_LETTERS
        )
        alphabet, letters = np.unique(_get_code_points(text), return_inverse=True)
        self._letter_ids = {
            chr(code): letter_id for letter_id, code in enumerate(alphabet.tolist())
        }
        self._letters = letters.astype(np.int32)
        phones = np.fromiter(chain.from_iterable(s for _, s in entries), np.int32) + 1
        sizes = np.array([(_CONTEXT_LETTERS, 0), *((len(w) + 1, len(s)) for w, s in entries)])
        bounds = np.cumsum(sizes, 0)
        self._letter_phones = np.full((len(text), 2), _UNALIGNED, np.int32)
        table_shape = (_MAX_WORD_LENGTH + 1, 2 * _MAX_WORD_LENGTH + 1)
        # Initialize by assigning each phone to the letter at the same relative position.
        word = np.repeat(np.arange(len(entries)), sizes[1:, 1])
        relative_position = (np.arange(len(phones)) - bounds[word, 1] + 0.5) / sizes[word + 1, 1]
        positions = bounds[word, 0] + (relative_position * (sizes[word + 1, 0] - 1)).astype(
            np.int64
        )
        pairs = self._letters[positions] * (phone_count + 1) + phones
        for _ in range(_ITERATION_COUNT):
            pair_counts = np.bincount(pairs, minlength=len(alphabet) * (phone_count + 1))
            counts = pair_counts.reshape(len(alphabet), -1) + 0.01
            counts[:, 0] += 0.05 * counts.sum(1)
            log_prob = np.log(counts / counts.sum(1, keepdims=True))
            scratch = np.zeros(table_shape), np.zeros(table_shape, np.int8)
            _align_words(self._letters, phones, bounds, log_prob, *scratch, self._letter_phones)
            aligned = self._letter_phones[:, 0] != _UNALIGNED
            pairs = self._letters[aligned] * (phone_count + 1) + self._letter_phones[aligned, 0]
        self._letter_positions = [
            np.flatnonzero(letters == n).astype(np.int32) for n in range(len(alphabet))
        ]
        self._base = phone_count + 1

    def predict_phones(self, word: str) -> Spelling | None:
        if " " in word or any(letter not in self._letter_ids for letter in word):
            return None
        letters = [self._letter_ids[letter] for letter in f" {word} "]
        letter_phones = (
            self._predict_letter_phones(letters, index) for index in range(1, len(letters) - 1)
        )
        phones = [phone - 1 for phone_pair in letter_phones for phone in phone_pair if phone]
        # Both letters of a doubled pair may have produced the same phone, so collapse repeats.
        return tuple(p for i, p in enumerate(phones) if not i or p != phones[i - 1]) or None

    def _predict_letter_phones(self, letters: list[int], index: int) -> tuple[int, int]:
        positions = self._letter_positions[letters[index]]
        matching_sides = [1, -1]
        for distance in range(1, _CONTEXT_LETTERS + 1):
            for side in list(matching_sides):
                offset = side * distance
                matching = positions[:0]
                if 0 <= index + offset < len(letters):
                    matching = positions[
                        self._letters[positions + offset] == letters[index + offset]
                    ]
                if len(matching):
                    positions = matching
                else:
                    matching_sides.remove(side)
        letter_phones = self._letter_phones[positions]
        return divmod(
            int(np.bincount(letter_phones[:, 0] * self._base + letter_phones[:, 1]).argmax()),
            self._base,
        )


def _get_code_points(text: str) -> NDArray[np.uint32]:
    return np.frombuffer(text.encode("utf-32-le"), np.uint32)
