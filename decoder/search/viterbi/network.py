"""The search network as flat arrays, for any acoustic model.

A *state* scores one acoustic unit per frame. An *arc* moves to a state and consumes a frame. An
*exit* ends a word, consumes no frame, and leads to a *junction*: a non-emitting state whose arcs
start the words that can follow. CTC's letters and blanks are one such topology, and multi-state
phone HMMs are another. Cross-word contexts are separate junctions, and an arc can add a per-frame
score of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kiku.decoder.search.viterbi.mixtures import PRECOMPUTED_EMISSIONS, Emissions

Scores = NDArray[np.float32]
"""A row for each frame. For a CTC model it holds each unit's natural-log score. For an HMM it holds
the inputs from which the search computes them, so rows can be sliced and concatenated, but do not
support arithmetic."""

NONE = -1

# Special values of `lm_word`. Word IDs are non-negative.
SKIPPED = -1
"""A pause or filler: it has no probability, and leaves the n-gram history unchanged."""
UNKNOWN = -2
"""An out-of-vocabulary word, which resets the n-gram history."""

# State flags.
IN_WORD = 1
"""Its frames count toward the word's timestamps."""
RECORD_UNIT = 2
"""Entering it writes its unit into the word history."""
FINAL_STATE = 4
"""The utterance may end here."""
RECORD_STATE = 8
"""Entering it writes its state index into the word history."""

STATE = np.dtype(
    [
        ("unit", "i4"),
        ("flags", "i4"),
        ("lookahead", "f4"),  # the best unigram log probability among the reachable words
        ("first_arc", "i4"),
        ("end_arc", "i4"),
        ("first_exit", "i4"),
        ("end_exit", "i4"),
    ]
)
# An arc duplicates its target's unit and look-ahead, so that pruning it reads no other memory.
ARC = np.dtype(
    [
        ("target", "i4"),
        ("unit", "i4"),
        ("lookahead", "f4"),
        ("weight", "f4"),
        ("score_column", "i4"),  # a column of the frame's scores to add, or NONE
    ]
)
EXIT = np.dtype([("junction", "i4"), ("label", "i4"), ("lm_word", "i4"), ("weight", "f4")])


class Network(NamedTuple):
    states: NDArray[Any]
    """The junctions come first."""
    arcs: NDArray[Any]
    exits: NDArray[Any]
    junction_count: int
    start: int
    blank_unit: int
    """NONE, unless the topology is CTC's."""
    emissions: Emissions = PRECOMPUTED_EMISSIONS


class Label(NamedTuple):
    """What an exit writes into the transcript."""

    text: str
    """Empty for an out-of-vocabulary word, whose letters are in the word history."""
    filler: bool = False


class NetworkBuilder:
    """Collects states, arcs and exits in any order. Arguments are scalars or equal-sized arrays."""

    def __init__(self, junction_count: int, final_junctions: ArrayLike) -> None:
        self._states: list[NDArray[np.float64]] = []
        self._arcs: list[NDArray[np.float64]] = []
        self._exits: list[NDArray[np.float64]] = []
        self._state_count = 0
        self._junction_count = junction_count
        flags = np.zeros(junction_count)
        flags[np.asarray(final_junctions)] = FINAL_STATE
        self.add_states(NONE, flags)

    def add_states(
        self, unit: ArrayLike, flags: ArrayLike = 0, lookahead: ArrayLike = 0.0
    ) -> NDArray[np.int64]:
        self._states.append(_stack_columns(unit, flags, lookahead))
        first = self._state_count
        self._state_count += self._states[-1].shape[1]
        return np.arange(first, self._state_count)

    def add_arcs(
        self,
        source: ArrayLike,
        target: ArrayLike,
        weight: ArrayLike = 0.0,
        score_column: ArrayLike = NONE,
    ) -> None:
        self._arcs.append(_stack_columns(source, target, weight, score_column))

    def add_exits(
        self,
        source: ArrayLike,
        junction: ArrayLike,
        label: ArrayLike,
        lm_word: ArrayLike,
        weight: ArrayLike = 0.0,
    ) -> None:
        """Add word exits. A `label` of NONE writes nothing, as for a pause."""
        self._exits.append(_stack_columns(source, junction, label, lm_word, weight))

    def build_arrays(self, start: int, blank_unit: int = NONE) -> Network:
        states = np.zeros(self._state_count, STATE)
        states["unit"], states["flags"], states["lookahead"] = np.hstack(self._states)

        columns, states["first_arc"], states["end_arc"] = self._group_by_source(self._arcs)
        arcs = np.zeros(columns.shape[1], ARC)
        arcs["target"], arcs["weight"], arcs["score_column"] = columns
        arcs["unit"] = states["unit"][arcs["target"]]
        arcs["lookahead"] = states["lookahead"][arcs["target"]]

        columns, states["first_exit"], states["end_exit"] = self._group_by_source(self._exits)
        exits = np.zeros(columns.shape[1], EXIT)
        exits["junction"], exits["label"], exits["lm_word"], exits["weight"] = columns
        return Network(states, arcs, exits, self._junction_count, int(start), blank_unit)

    def _group_by_source(
        self, groups: list[NDArray[np.float64]]
    ) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        columns = np.hstack(groups)
        source = columns[0].astype(np.int64)
        counts = np.bincount(source, minlength=self._state_count)
        ends = np.cumsum(counts)
        return columns[1:, np.argsort(source, kind="stable")], ends - counts, ends


def merge_networks(base: Network, addition: Network, shared_count: int) -> Network:
    """Return the union of two networks whose first `shared_count` states are the same.

    Those states must include the junctions.
    """
    states, arcs = addition.states.copy(), addition.arcs.copy()
    is_new = arcs["target"] >= shared_count
    arcs["target"][is_new] += len(base.states) - shared_count
    arc_parts = [base.arcs, arcs]
    shared = base.states[:shared_count].copy()
    end = len(base.arcs) + len(arcs)
    for old, new in zip(shared, states, strict=False):
        base_range, addition_range = (
            slice(state["first_arc"], state["end_arc"]) for state in (old, new)
        )
        arc_parts += [base.arcs[base_range], arcs[addition_range][is_new[addition_range]]]
        old["first_arc"] = end
        old["end_arc"] = end = end + len(arc_parts[-2]) + len(arc_parts[-1])
    for edge in ("first", "end"):
        states[f"{edge}_arc"] += len(base.arcs)
        states[f"{edge}_exit"] += len(base.exits)
    return base._replace(
        states=_concatenate_records([shared, base.states[shared_count:], states[shared_count:]]),
        arcs=_concatenate_records(arc_parts),
        exits=_concatenate_records([base.exits, addition.exits]),
    )


def _concatenate_records(parts: list[NDArray[Any]]) -> NDArray[Any]:
    # Concatenate as bytes: NumPy copies records field by field while it holds the GIL.
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def _stack_columns(*values: ArrayLike) -> NDArray[np.float64]:
    table = np.empty((len(values), *np.broadcast(*values).shape))
    for row, value in enumerate(values):
        table[row] = value
    return table.reshape(len(values), -1)
