"""A weighted finite-state acceptor (FSA) over characters, for hotwords, grammars and alignment.

It starts in state 0, and consumes a `BOUNDARY` after each word, the last included. A state with no
arc for a character takes its failure arc (`fallback`), whose target consumes the character. With no
failure arc, the character is forbidden.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kiku.dsp.jit import compile_inline

FORBIDDEN = -1
ANY = -1
"""An arc label that matches every character with no arc of its own."""
_STATE = np.dtype(
    [
        ("first_arc", "i4"),
        ("end_arc", "i4"),
        ("fallback", "i4"),
        ("fallback_weight", "f4"),
        ("final_weight", "f4"),
        ("partial_boost", "f4"),
    ]
)
_ARC = np.dtype([("label", "i4"), ("target", "i4"), ("weight", "f4")])


@dataclass(slots=True)
class FsaState:
    arcs: Mapping[int, tuple[int, float]] = field(default_factory=dict)
    """Maps a code point to the target state and the log weight."""
    fallback: int = FORBIDDEN
    fallback_weight: float = 0.0
    final_weight: float = -np.inf
    """Added if the text ends here."""
    partial_boost: float = 0.0
    """The part of the accumulated weight that is subtracted if the partial match fails."""


class CharacterFsa(NamedTuple):
    states: NDArray[Any]
    arcs: NDArray[Any]
    max_token_gain: float
    """An upper bound on the weight of one token.

    Tokens that it cannot lift into the beam are skipped.
    """


def build_fsa(states: list[FsaState], max_token_gain: float = 0.0) -> CharacterFsa:
    rows, arcs = [], list[tuple[int, int, float]]()
    for state in states:
        first = len(arcs)
        arcs += [(character, *arc) for character, arc in sorted(state.arcs.items())]
        fallback = state.fallback, state.fallback_weight
        rows.append((first, len(arcs), *fallback, state.final_weight, state.partial_boost))
    return CharacterFsa(np.array(rows, _STATE), np.array(arcs, _ARC), float(max_token_gain))


def build_fsa_from_columns(
    sources: ArrayLike,
    arcs: Mapping[str, ArrayLike],
    states: Mapping[str, ArrayLike],
    max_token_gain: float = 0.0,
) -> CharacterFsa:
    """Build a large FSA from arrays.

    `sources` has each arc's source state. The keys of `arcs` and `states` are record field names,
    and an omitted field is 0.
    """
    sources = np.asarray(sources)
    fsa = CharacterFsa(
        np.zeros(np.size(states["final_weight"]), _STATE),
        np.zeros(len(sources), _ARC),
        float(max_token_gain),
    )
    order = np.lexsort((np.asarray(arcs["label"]), sources))
    for name, column in arcs.items():
        fsa.arcs[name] = np.asarray(column)[order]
    for name, column in states.items():
        fsa.states[name] = column
    edges = np.searchsorted(sources[order], np.arange(len(fsa.states) + 1))
    fsa.states["first_arc"], fsa.states["end_arc"] = edges[:-1], edges[1:]
    return fsa


def build_accept_all_fsa() -> CharacterFsa:
    return build_fsa([FsaState({ANY: (0, 0.0)}, final_weight=0.0)])


@compile_inline
def consume_character(fsa: CharacterFsa, state: int, character: int) -> tuple[float, int]:
    """Return the weight, and the next state or `FORBIDDEN`."""
    weight = 0.0
    while state != FORBIDDEN:
        record = fsa.states[state]
        low, high = record.first_arc, record.end_arc
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if fsa.arcs[middle].label < character else (low, middle)
        if low < record.end_arc and fsa.arcs[low].label == character:
            return weight + fsa.arcs[low].weight, fsa.arcs[low].target
        if record.first_arc < record.end_arc and fsa.arcs[record.first_arc].label == ANY:
            return weight + fsa.arcs[record.first_arc].weight, fsa.arcs[record.first_arc].target
        weight += record.fallback_weight
        state = record.fallback
    return -np.inf, FORBIDDEN
