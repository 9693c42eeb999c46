"""Packs an n-gram into one integer, so that numpy can sort, count and find n-grams."""

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.int64]

_WORD_BITS = 21
MAX_WORDS = (1 << _WORD_BITS) - 1


def pack_keys(rows: NDArray[np.int32]) -> Keys:
    """Pack word IDs shaped (count, length). The keys sort as the rows do."""
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        keys <<= _WORD_BITS
        keys |= column
    return keys


def unpack_keys(keys: Keys, length: int) -> NDArray[np.int32]:
    rows = np.empty((len(keys), length), np.int32)
    for column in range(length):
        rows[:, column] = (keys >> (_WORD_BITS * (length - 1 - column))) & MAX_WORDS
    return rows
