"""Normalizes text for the scorers: lower-case characters, with one boundary after each word.

Scorers consume characters and not tokens, so they do not depend on the tokenization, case or
punctuation that a model emits.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.jit import compile_inline

BOUNDARY = ord(" ")
WORD_START = "▁"
_BETWEEN_WORDS = re.compile(r"(?:[^\w'$€£%]|_)+")
_HASH_FACTOR = 0x9E3779B97F4A7C15


class TokenCharacters(NamedTuple):
    starts: NDArray[np.int32]
    """Token t has the characters `code_points[starts[t] : starts[t + 1]]`."""
    code_points: NDArray[np.int32]


def normalize_text(text: str) -> str:
    """Lower-case `text`, and replace punctuation by a space: "Node.js," becomes "node js "."""
    return _BETWEEN_WORDS.sub(" ", text.lower().replace("’", "'"))


def normalize_unspaced(text: str) -> str:
    """Normalize `text`, and remove spaces and apostrophes: "I'd like" becomes "idlike"."""
    return normalize_text(text).replace(" ", "").replace("'", "")


def build_token_characters(
    tokens: Sequence[str], normalize: Callable[[str], str] = normalize_text
) -> TokenCharacters:
    texts = [normalize(token) for token in tokens]
    return TokenCharacters(
        np.cumsum([0, *map(len, texts)], dtype=np.int32),
        np.frombuffer("".join(texts).encode("utf-32-le"), np.int32).copy(),
    )


@compile_inline
def extend_hash(value: np.uint64, item: int) -> np.uint64:
    """Return the hash of a sequence with hash `value` after `item` is appended. Empty is 0."""
    mixed = (value + np.uint64(item + 1)) * np.uint64(_HASH_FACTOR)
    return np.uint64(mixed ^ (mixed >> np.uint64(29)))


@compile_inline
def hash_sequence(items: NDArray[np.int32]) -> np.uint64:
    value = np.uint64(0)
    for item in items:
        value = extend_hash(value, item)
    return value


@compile_inline
def _hash_texts(texts: TokenCharacters, hashes: NDArray[np.uint64]) -> None:
    for index in range(len(hashes)):
        hashes[index] = hash_sequence(
            texts.code_points[texts.starts[index] : texts.starts[index + 1]]
        )


def hash_words(words: Sequence[str]) -> NDArray[np.uint64]:
    """Return the hash that the search computes for each of `words`, which must be in lower case."""
    code_points = np.frombuffer("".join(words).encode("utf-32-le"), np.int32).copy()
    hashes = np.zeros(len(words), np.uint64)
    _hash_texts(
        TokenCharacters(np.cumsum([0, *map(len, words)], dtype=np.int32), code_points), hashes
    )
    return hashes
