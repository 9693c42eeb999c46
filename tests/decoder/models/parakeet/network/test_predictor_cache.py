"""The lock-free cache of predictor states."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from kiku.decoder.models.parakeet.network.predictor_cache import (
    create_predictor_cache,
    load_state,
    store_state,
)

FLOAT_COUNT = 3200


def create_state(text_hash):
    return np.random.default_rng(text_hash).random(FLOAT_COUNT, np.float32)


def look_up_state(cache, text_hash):
    state = np.empty(FLOAT_COUNT, np.float32)
    return state if load_state(cache, np.uint64(text_hash), state) else None


def test_state_is_cached_until_another_evicts_it():
    cache = create_predictor_cache(4, FLOAT_COUNT)
    assert look_up_state(cache, 0) is None
    for text_hash in (1, 2, 6):
        store_state(cache, np.uint64(text_hash), create_state(text_hash))
    assert np.array_equal(look_up_state(cache, 1), create_state(1))
    assert np.array_equal(look_up_state(cache, 6), create_state(6))
    assert look_up_state(cache, 2) is None


def test_partly_written_entry_matches_neither_key():
    cache = create_predictor_cache(1, FLOAT_COUNT)
    store_state(cache, np.uint64(1), create_state(1))
    cache.states[0, :8] = create_state(2).view(np.uint64)[:8]
    assert look_up_state(cache, 1) is None
    assert look_up_state(cache, 2) is None


@numba.njit(nogil=True)
def count_hits_and_errors(cache, text_hash, state):
    """Compiled, since Python threads would seldom access the cache concurrently."""
    found, hits, errors = np.empty_like(state), 0, 0
    for _ in range(200_000):
        store_state(cache, text_hash, state)
        if load_state(cache, text_hash, found):
            hits, errors = hits + 1, errors + (found[0] != state[0] or found[-1] != state[-1])
    return hits, errors


def test_threads_that_share_an_entry_never_get_each_others_states():
    cache = create_predictor_cache(1, FLOAT_COUNT)
    with ThreadPoolExecutor(3) as pool:
        counts = pool.map(
            lambda n: count_hits_and_errors(cache, np.uint64(n), create_state(n)), (1, 2, 3)
        )
        hits, errors = np.sum(list(counts), axis=0)
    assert hits > 0
    assert errors == 0
