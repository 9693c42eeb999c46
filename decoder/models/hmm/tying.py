"""State tying: maps each state of a triphone to its unit, and so to its mixture."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.viterbi.topology import Spelling

STATES_PER_PHONE = 3
CENTRE_STATE = 1
"""In a model trained with `--centres`, this state begins at the phone's centre."""
WORD_BOUNDARY = -1
"""The context of a word's first or last phone. In a spelling, the boundary between two words."""

# Unit order: silence, background, the context-independent states, and then the tied states.
SILENCE = 0
BACKGROUND = 1
FIRST_PHONE_UNIT = 2

# The columns of an array of phone states, and of a tree's nodes.
LEFT, PHONE, RIGHT, POSITION = range(4)
SIDE, QUESTION, NO, YES = range(4)
LEAF = -1


class Tying(NamedTuple):
    """A decision tree for each state of each phone, so that unseen contexts get a unit too."""

    nodes: NDArray[np.int32]
    """(nodes, 4), roots first. Where SIDE is LEAF, QUESTION is the unit."""
    questions: NDArray[np.bool_]
    """(questions, phones + 1): sets of context phones, with WORD_BOUNDARY last."""

    @classmethod
    def create_monophone(cls, phone_count: int) -> Tying:
        nodes = np.full((STATES_PER_PHONE * phone_count, 4), LEAF, np.int32)
        nodes[:, QUESTION] = FIRST_PHONE_UNIT + np.arange(len(nodes))
        return cls(nodes, np.zeros((0, phone_count + 1), bool))

    @property
    def phone_count(self) -> int:
        return int(self.questions.shape[1] - 1)

    @property
    def unit_count(self) -> int:
        leaves = self.nodes[self.nodes[:, SIDE] == LEAF, QUESTION]
        return max(int(leaves.max()) + 1, FIRST_PHONE_UNIT + STATES_PER_PHONE * self.phone_count)

    def get_units(self, states: NDArray[np.int32]) -> NDArray[np.int32]:
        """Return the unit of each row of `states`. A PHONE of WORD_BOUNDARY means silence."""
        pending_rows = np.flatnonzero(states[:, PHONE] != WORD_BOUNDARY)
        units = np.full(len(states), SILENCE, np.int32)
        node_indices = (
            STATES_PER_PHONE * states[pending_rows, PHONE] + states[pending_rows, POSITION]
        )
        while len(pending_rows):
            nodes = self.nodes[node_indices]
            is_leaf = nodes[:, SIDE] == LEAF
            units[pending_rows[is_leaf]] = nodes[is_leaf, QUESTION]
            pending_rows, nodes = pending_rows[~is_leaf], nodes[~is_leaf]
            answers = self.questions[nodes[:, QUESTION], states[pending_rows, nodes[:, SIDE]]]
            node_indices = np.where(answers, nodes[:, YES], nodes[:, NO])
        return units


def expand_phone_states(
    spellings: Sequence[Spelling],
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Return the concatenated states of `spellings`, and the state count of each spelling."""
    phones = np.fromiter(
        chain([WORD_BOUNDARY], *((*each, WORD_BOUNDARY) for each in spellings)), np.int32
    )
    phone_indices = np.flatnonzero(phones != WORD_BOUNDARY)
    states = np.empty((len(phone_indices), STATES_PER_PHONE, 4), np.int32)
    for column in (LEFT, PHONE, RIGHT):
        states[:, :, column] = phones[phone_indices + column - PHONE, None]
    states[:, :, POSITION] = np.arange(STATES_PER_PHONE)
    lengths = np.array([len(each) - each.count(WORD_BOUNDARY) for each in spellings], np.int64)
    return states.reshape(-1, 4), STATES_PER_PHONE * lengths
