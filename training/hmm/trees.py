"""Decision-tree state tying, with questions derived by clustering the phones."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from kiku.decoder.models.hmm.tying import (
    FIRST_PHONE_UNIT,
    LEAF,
    LEFT,
    PHONE,
    POSITION,
    QUESTION,
    RIGHT,
    SIDE,
    STATES_PER_PHONE,
    WORD_BOUNDARY,
    Tying,
)
from kiku.dsp.cepstra import Features
from kiku.training.hmm.alignment import Alignment

BOTH_SIDES = ((LEFT, RIGHT),) * STATES_PER_PHONE
PHONE_PAIRS = ((LEFT,), (RIGHT,), (RIGHT,))
"""With `--centres`, each state belongs to one phone pair."""

_FRAMES_PER_UNIT = 500
_MAX_UNITS = 4000
_MIN_FRAMES = 80
_MIN_GAIN = 150.0
_VARIANCE_FLOOR = 0.02
_BLOCK_FRAMES = 200_000
SufficientStatistics = NDArray[np.float64]
"""(..., 1 + 2 × features): the number of frames, their sum, and the sum of their squares."""


class _Split(NamedTuple):
    loss: float
    node: int
    side: int
    question: int


def grow_trees(
    features: Features, alignment: Alignment, phone_count: int, sides: Sequence[Sequence[int]]
) -> Tying:
    """Return the tying. `sides` lists the contexts that each state of a phone can be split on."""
    contexts, sums = _accumulate_context_statistics(features, alignment)
    roots = STATES_PER_PHONE * contexts[:, PHONE] + contexts[:, POSITION]
    root_count = STATES_PER_PHONE * phone_count
    questions = _generate_questions(
        _sum_by_group(sums, roots, root_count).reshape(phone_count, STATES_PER_PHONE, -1)
    )
    nodes: list[list[int]] = []
    members: list[NDArray[np.int64]] = []
    split_heap: list[_Split] = []

    def add_leaf(rows: NDArray[np.int64]) -> None:
        splits = []
        for side in sides[contexts[rows[0], POSITION]] if len(rows) > 1 else ():
            gains = _compute_split_gains(
                questions[:, contexts[rows, side]] @ sums[rows], sums[rows].sum(0)
            )
            splits.append(_Split(-gains.max(), len(nodes), side, int(gains.argmax())))
        if splits and min(splits).loss < -_MIN_GAIN:
            heapq.heappush(split_heap, min(splits))
        nodes.append([LEAF] * 4)
        members.append(rows)

    for root in range(root_count):
        add_leaf(np.flatnonzero(roots == root))
    for _ in range(min(int(sums[:, 0].sum()) // _FRAMES_PER_UNIT, _MAX_UNITS)):
        if not split_heap:
            break
        _, node, side, question = heapq.heappop(split_heap)
        answers = questions[question, contexts[members[node], side]]
        nodes[node] = [side, question, len(nodes), len(nodes) + 1]
        add_leaf(members[node][~answers])
        add_leaf(members[node][answers])

    table = np.array(nodes, np.int32)
    leaves = np.flatnonzero(table[:, SIDE] == LEAF)
    # A root that was never split keeps its context-independent unit.
    tied_indices = np.cumsum(leaves >= root_count) - 1 + root_count
    table[leaves, QUESTION] = FIRST_PHONE_UNIT + np.where(leaves < root_count, leaves, tied_indices)
    return Tying(table, questions)


def _accumulate_context_statistics(
    features: Features, alignment: Alignment
) -> tuple[NDArray[np.int32], SufficientStatistics]:
    """Return the distinct contexts and their statistics, over features scaled to unit variance."""
    contexts, context_by_visit = np.unique(alignment.states, axis=0, return_inverse=True)
    frames, visits = alignment.expand_frames()
    deviation = features[frames[:: len(frames) // _BLOCK_FRAMES + 1]].std(0)
    used = np.flatnonzero(deviation > 0)
    sums = np.zeros((len(contexts), 1 + 2 * len(used)))
    for start in range(0, len(frames), _BLOCK_FRAMES):
        block = slice(start, start + _BLOCK_FRAMES)
        data = features[frames[block]][:, used] / deviation[used]
        terms = np.concatenate([np.ones_like(data[:, :1]), data, data**2], axis=1)
        sums += _sum_by_group(terms, context_by_visit.ravel()[visits[block]], len(contexts))
    is_phone = contexts[:, PHONE] != WORD_BOUNDARY
    return contexts[is_phone], sums[is_phone]


def _sum_by_group(
    rows: NDArray[np.floating], groups: NDArray[np.integer], group_count: int
) -> SufficientStatistics:
    size = len(groups)
    members = coo_array((np.ones(size), (groups, np.arange(size))), shape=(group_count, size))
    return np.asarray(members @ rows)


def _compute_log_likelihood(sums: SufficientStatistics) -> NDArray[np.float64]:
    """Return the log likelihood under the fitted Gaussian, up to a split-invariant term."""
    count = np.maximum(sums[..., :1], 1e-9)
    first, second = np.split(sums[..., 1:] / count, 2, axis=-1)
    variance = np.maximum(second - first**2, _VARIANCE_FLOOR)
    return np.asarray(-0.5 * count[..., 0] * np.log(variance).sum(-1))


def _compute_split_gains(
    yes: SufficientStatistics, total: SufficientStatistics
) -> NDArray[np.float64]:
    gains = np.full(len(yes), -np.inf)
    has_min_frames = np.minimum(yes[:, 0], total[0] - yes[:, 0]) >= _MIN_FRAMES
    parts = _compute_log_likelihood(yes[has_min_frames]) + _compute_log_likelihood(
        total - yes[has_min_frames]
    )
    gains[has_min_frames] = parts - _compute_log_likelihood(total)
    return gains


def _generate_questions(state_sums: SufficientStatistics) -> NDArray[np.bool_]:
    """Return every phone set that agglomerative clustering forms, for each state position.

    The merge cost is the loss of likelihood, which none of scipy's linkage methods computes.
    """
    phone_count = len(state_sums)
    singletons = np.eye(phone_count + 1, dtype=bool)
    questions = list(singletons)
    for position in range(STATES_PER_PHONE):
        # Weight all phones equally, or rare ones would merge with anything.
        sums = state_sums[:, position] / np.maximum(state_sums[:, position, :1], 1e-9)
        sets = singletons[:phone_count][sums[:, 0] > 0]
        sums = sums[sums[:, 0] > 0]
        while len(sets) > 2:
            log_likelihoods = _compute_log_likelihood(sums)
            losses = (
                log_likelihoods[:, None]
                + log_likelihoods
                - _compute_log_likelihood(sums[:, None] + sums)
            )
            np.fill_diagonal(losses, np.inf)
            kept, merged = np.unravel_index(losses.argmin(), losses.shape)
            sums[kept] += sums[merged]
            sets[kept] |= sets[merged]
            questions += [sets[kept].copy(), sets[kept] | singletons[WORD_BOUNDARY]]
            sums, sets = np.delete(sums, merged, 0), np.delete(sets, merged, 0)
    return np.unique(questions, axis=0)
