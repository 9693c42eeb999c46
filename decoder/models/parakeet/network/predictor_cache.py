"""A cache of recent predictor states, keyed by the hash of their tokens.

Partials, endpointing and finals search the same speech, and so need the same states. All threads
share the cache with no lock: as in Hyatt and Mann's lockless transposition table, an entry's key is
XORed with a checksum of its content, so a torn read does not match.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import Floats
from kiku.dsp.jit import compile_inline


class PredictorCache(NamedTuple):
    checksums: NDArray[np.uint64]
    states: NDArray[np.uint64]
    """The bits of the float states."""


def create_predictor_cache(entry_count: int, float_count: int) -> PredictorCache:
    # Zeros would match the hash of the empty sequence.
    checksums = ~np.zeros(entry_count, np.uint64)
    return PredictorCache(checksums, np.zeros((entry_count, float_count // 2), np.uint64))


@compile_inline
def _copy_and_sum(source: NDArray[np.uint64], target: NDArray[np.uint64]) -> np.uint64:
    total = np.uint64(0)
    for index in range(len(source)):
        target[index] = bits = source[index]
        total += bits
    return total


@compile_inline
def store_state(cache: PredictorCache, text_hash: np.uint64, state: Floats) -> None:
    entry = text_hash % np.uint64(len(cache.checksums))
    cache.checksums[entry] = text_hash ^ _copy_and_sum(state.view(np.uint64), cache.states[entry])


@compile_inline
def load_state(cache: PredictorCache, text_hash: np.uint64, state: Floats) -> bool:
    """Copy the entry into `state`, and return whether it is a hit.

    A miss also overwrites `state`.
    """
    entry = text_hash % np.uint64(len(cache.checksums))
    total = _copy_and_sum(cache.states[entry], state.view(np.uint64))
    return bool(cache.checksums[entry] == text_hash ^ total)
