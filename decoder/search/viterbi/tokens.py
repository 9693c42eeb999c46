"""Pools of hypotheses (tokens), with hash-based recombination and histogram pruning."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.jit import compile_inline

TOKEN = np.dtype(
    [
        ("score", "f8"),
        ("rank", "f8"),  # score plus look-ahead, which pruning compares
        ("state", "i4"),
        ("context", "i4"),  # the language model's history
        ("path", "i4"),  # a hash of the words so far in an n-best search, else 0
        ("link", "i4"),  # the newest entry of its word history
        ("start", "i4"),  # the first frame of its current word, or -1
        ("end", "i4"),
        ("acoustic_score", "f4"),  # the acoustic log probability since the last word
        ("label", "i4"),  # pending output to the history, or -1
        ("lm_log_prob", "f4"),
        ("slot", "i4"),
    ]
)
_POOL_STATE = np.dtype([("size", "i8"), ("threshold", "f8")])


class Pool(NamedTuple):
    tokens: NDArray[Any]
    slots: NDArray[np.int32]
    """The hash table: a token's index, or -1."""
    ranks: NDArray[np.float64]
    """Scratch space for selection."""
    state: NDArray[Any]
    """One record: the token count, and the minimum rank of a new token."""


def create_pool(capacity: int) -> Pool:
    slots = np.full(1 << (2 * capacity).bit_length(), -1, np.int32)
    return Pool(np.zeros(capacity, TOKEN), slots, np.zeros(capacity), np.zeros(1, _POOL_STATE))


@compile_inline
def _find_slot(pool: Pool, state: int, context: int, path: int) -> int:
    mask = len(pool.slots) - 1
    slot = ((state * 0x9E3779B1 + context * 0x85EBCA77 + path * 0x27D4EB2F) >> 15) & mask
    while pool.slots[slot] >= 0:
        token = pool.tokens[pool.slots[slot]]
        if token.state == state and token.context == context and token.path == path:
            break
        slot = (slot + 1) & mask
    return slot


@compile_inline
def _clear_slots(pool: Pool) -> None:
    for index in range(pool.state[0].size):
        pool.slots[pool.tokens[index].slot] = -1


@compile_inline
def clear_pool(pool: Pool) -> None:
    _clear_slots(pool)
    pool.state[0].size = 0
    pool.state[0].threshold = -np.inf


@compile_inline
def select_nth_largest(values: NDArray[np.float64], count: int, index: int) -> float:
    """Return element `index` of `values[:count]` in descending order, by quickselect."""
    low, high = 0, count - 1
    while low < high:
        pivot = values[(low + high) // 2]
        left, right = low, high
        while left <= right:
            while values[left] > pivot:
                left += 1
            while values[right] < pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if index <= right:
            high = right
        elif index >= left:
            low = left
        else:
            break
    return float(values[index])


@compile_inline
def keep_best_tokens(pool: Pool, max_count: int, survivors: NDArray[Any]) -> int:
    """Copy up to `max_count` best tokens to `survivors`, and return their count.

    `survivors` can be `pool.tokens`.
    """
    pool_state = pool.state[0]
    count = 0
    for index in range(pool_state.size):
        if pool.tokens[index].rank >= pool_state.threshold:
            pool.ranks[count] = pool.tokens[index].rank
            count += 1
    tie_count = max_count
    if count > max_count:
        pool_state.threshold = select_nth_largest(pool.ranks, count, max_count - 1)
        for index in range(max_count):
            tie_count -= pool.ranks[index] > pool_state.threshold
    kept_count = 0
    for index in range(pool_state.size):
        rank = pool.tokens[index].rank
        if rank > pool_state.threshold or (rank == pool_state.threshold and tie_count > 0):
            tie_count -= rank == pool_state.threshold
            survivors[kept_count] = pool.tokens[index]
            kept_count += 1
    return kept_count


@compile_inline
def _prune_full_pool(pool: Pool) -> None:
    _clear_slots(pool)
    pool.state[0].size = keep_best_tokens(pool, len(pool.tokens) // 2, pool.tokens)
    for index in range(pool.state[0].size):
        token = pool.tokens[index]
        token.slot = _find_slot(pool, token.state, token.context, token.path)
        pool.slots[token.slot] = index


@compile_inline
def insert_token(pool: Pool, parent: Any, state: int, context: int, path: int, rank: float) -> int:
    """Copy `parent` into `pool` and return its index, or -1 if a better token has its key."""
    pool_state = pool.state[0]
    if pool_state.size == len(pool.tokens):
        _prune_full_pool(pool)
    slot = _find_slot(pool, state, context, path)
    index = int(pool.slots[slot])
    if index < 0:
        index = pool_state.size
        pool_state.size += 1
        pool.slots[slot] = index
    elif pool.tokens[index].rank >= rank:
        return -1
    pool.tokens[index] = parent
    token = pool.tokens[index]
    token.state, token.context, token.path, token.rank, token.slot = (
        state,
        context,
        path,
        rank,
        slot,
    )
    return index
