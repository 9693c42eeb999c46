"""Reads the bit-packed trigram that CMU ships in the pocketsphinx package.

The file, little-endian: a magic string; the order (u8); a u32 count per order; 4 unused bytes;
three tables of 65,536 floats (bigram probability, bigram back-off, trigram probability); the
unigrams; the packed bigrams and trigrams; a u32 length and NUL-terminated words. Its trie goes
from the predicted word back through the history, and its logs are to base 1.0001.
"""

import importlib.util
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.ngrams import Ngrams, NgramTable

_MAGIC = b"Trie Language Model\x03"
_UNIGRAM = np.dtype([("log_prob", "<f4"), ("backoff", "<f4"), ("first_child", "<u4")])
_INDEX_BITS = 16
_TO_NATURAL_LOG = np.float32(math.log(1.0001))


def get_cmu_trigram_path() -> Path:
    spec = importlib.util.find_spec("pocketsphinx")
    if spec is None or spec.origin is None:
        raise ModelError("the default trigram comes with pocketsphinx, which is not installed")
    return Path(spec.origin).parent / "model" / "en-us" / "en-us.lm.bin"


def read_sphinx_trigram(path: Path) -> Ngrams:
    data = path.read_bytes()
    if not data.startswith(_MAGIC):
        raise ModelError(f"{path}: not a Sphinx binary trigram")
    word_count, bigram_count, trigram_count = np.frombuffer(data, "<u4", 3, len(_MAGIC)).tolist()
    offset = len(_MAGIC) + 16
    tables = np.frombuffer(data, "<f4", 3 << _INDEX_BITS, offset).reshape(3, -1) * _TO_NATURAL_LOG
    offset += tables.nbytes
    unigrams = np.frombuffer(data, _UNIGRAM, word_count + 1, offset)
    offset += unigrams.nbytes

    word_bits = word_count.bit_length()
    widths = [word_bits, _INDEX_BITS, _INDEX_BITS, trigram_count.bit_length()]
    (previous, backoff, bigram_prob, first_child), offset = _unpack_records(
        data, offset, bigram_count, widths
    )
    (oldest, trigram_prob), offset = _unpack_records(
        data, offset, trigram_count, [word_bits, _INDEX_BITS]
    )
    words = data[offset + 4 :].decode().split("\0")[:word_count]

    # The header may count more n-grams than the trie contains, so use the trie's ranges.
    word_ids = np.arange(word_count, dtype=np.int32)
    predicted = np.repeat(word_ids, np.diff(unigrams["first_child"]))
    stored_bigram_count = len(predicted)
    pairs = np.column_stack([previous[:stored_bigram_count], predicted])
    tails = np.repeat(pairs, np.diff(first_child[: stored_bigram_count + 1]), axis=0)
    triples = np.column_stack([oldest[: len(tails)], tails])
    return Ngrams(
        words,
        [
            NgramTable(
                word_ids[:, None],
                unigrams["log_prob"][:-1] * _TO_NATURAL_LOG,
                unigrams["backoff"][:-1] * _TO_NATURAL_LOG,
            ),
            NgramTable(
                pairs,
                tables[0][bigram_prob[:stored_bigram_count]],
                tables[1][backoff[:stored_bigram_count]],
            ),
            NgramTable(triples, tables[2][trigram_prob[: len(tails)]], np.zeros(len(tails), "f4")),
        ],
    )


def _unpack_records(
    data: bytes, offset: int, count: int, widths: list[int]
) -> tuple[list[NDArray[np.int32]], int]:
    """Return the fields of `count + 1` packed records, and the offset after them."""
    size = ((count + 1) * sum(widths) + 7) // 8 + 8
    unaligned_words = np.ndarray(size - 7, "<u8", data, offset, strides=(1,))
    bit = np.arange(count + 1, dtype=np.uint64) * np.uint64(sum(widths))
    fields = []
    for width in widths:
        fields.append(
            ((unaligned_words[bit >> 3] >> (bit & 7)) & ((1 << width) - 1)).astype(np.int32)
        )
        bit += np.uint64(width)
    return fields, offset + size
