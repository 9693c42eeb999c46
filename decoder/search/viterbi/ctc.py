"""The CTC topology: a letter can repeat over several frames, and blanks can follow it."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kiku.decoder.search.viterbi.network import (
    FINAL_STATE,
    IN_WORD,
    SKIPPED,
    Network,
    NetworkBuilder,
)
from kiku.decoder.search.viterbi.topology import Spelling, WordArc

_WORD_SEPARATORS = " -_/‐‑–"
_IGNORED_PUNCTUATION = ".,'\"!?:;()"


@dataclass(frozen=True)
class Alphabet:
    """The units of a CTC model."""

    names: Sequence[str]
    """In lower case; empty for a unit that is no letter."""
    blank: int
    separator: int

    @cached_property
    def letters(self) -> dict[str, int]:
        return {name: unit for unit, name in enumerate(self.names) if name}

    def encode_text(self, text: str) -> Spelling | None:
        """Return the units of a word or phrase, or None if the alphabet cannot represent it."""
        letters = self.letters
        try:
            return tuple([letters[character] for character in text]) or None
        except KeyError:
            pass
        units: list[int] = []
        for character in unicodedata.normalize("NFC", text.lower().replace("’", "'")):
            unaccented = unicodedata.normalize("NFKD", character.casefold())
            unaccented = "".join(part for part in unaccented if not unicodedata.combining(part))
            if character in letters:
                units.append(letters[character])
            elif character in _WORD_SEPARATORS:
                if units and units[-1] != self.separator:
                    units.append(self.separator)
            elif all(part in letters for part in unaccented):
                units.extend(letters[part] for part in unaccented)
            elif character not in _IGNORED_PUNCTUATION:
                return None
        if units and units[-1] == self.separator:
            units.pop()
        return tuple(units) or None


@dataclass(frozen=True)
class Nodes:
    """Prefix tree nodes. Each is a pair of states: one for its unit, one for the blank after it."""

    unit: NDArray[np.int64]
    unit_state: NDArray[np.int64]
    blank_state: NDArray[np.int64]

    def __getitem__(self, index: ArrayLike) -> Nodes:
        index = np.asarray(index, np.int64)
        return Nodes(self.unit[index], self.unit_state[index], self.blank_state[index])


class CtcBuilder(NetworkBuilder):
    """Each junction leads to a gap node, which loops over the word separator and blank."""

    def __init__(
        self, alphabet: Alphabet, junction_count: int, final_junctions: Sequence[int]
    ) -> None:
        super().__init__(junction_count, final_junctions)
        self.alphabet = alphabet
        flags = np.zeros(junction_count)
        flags[list(final_junctions)] = FINAL_STATE
        self.gaps = self.add_nodes(np.full(junction_count, alphabet.separator), flags, flags)
        self.add_arcs(np.arange(junction_count), self.gaps.unit_state)
        self.add_arcs(self.gaps.blank_state, self.gaps.unit_state)

    def build_network(self) -> Network:
        return self.build_arrays(self.gaps.blank_state[0], self.alphabet.blank)

    def add_words(self, arcs: Sequence[WordArc]) -> None:
        """Add `arcs` as prefix trees, one for each source junction."""
        if not arcs:
            return
        unit_count = len(self.alphabet.names)
        roots: dict[tuple[int, float], int] = {}
        nodes: dict[int, int] = {}  # keyed by parent and unit; negative parents are roots
        visited, exit_weights = [], []
        for arc in arcs:
            # A filler's penalty applies on entry to a separate tree, so its look-ahead raises no
            # word's rank.
            entry_weight = arc.weight if arc.lm_word == SKIPPED else 0.0
            exit_weights.append(arc.weight - entry_weight)
            node = roots.setdefault((arc.source, entry_weight), -1 - len(roots))
            for unit in arc.spelling:
                node = nodes.setdefault(node * unit_count + unit, len(nodes))
                visited.append(node)
        _, targets, spellings, labels, lm_words, _, lookahead = zip(*arcs, strict=True)
        lengths, path = np.fromiter(map(len, spellings), np.int64), np.array(visited)
        max_lookahead = np.full(len(nodes), -np.inf)
        np.maximum.at(max_lookahead, path, np.repeat(lookahead, lengths))
        parents, units = np.divmod(np.fromiter(nodes, np.int64), unit_count)
        tree = self.add_nodes(units, lookahead=max_lookahead)
        first, later = np.flatnonzero(parents < 0), np.flatnonzero(parents >= 0)
        sources, entry_weights = np.array(list(roots))[-1 - parents[first]].T
        self.connect_nodes(self.gaps[sources], tree[first], entry_weights)
        self.connect_nodes(tree[parents[later]], tree[later])
        self.add_word_exits(
            tree[path[lengths.cumsum() - 1]], targets, labels, lm_words, exit_weights
        )

    def add_nodes(
        self,
        unit: ArrayLike,
        unit_flags: ArrayLike = IN_WORD,
        blank_flags: ArrayLike = 0,
        lookahead: ArrayLike = 0.0,
    ) -> Nodes:
        unit = np.asarray(unit, np.int64)
        unit_state = self.add_states(unit, unit_flags, lookahead)
        blank_state = self.add_states(
            np.full_like(unit, self.alphabet.blank), blank_flags, lookahead
        )
        self.add_arcs([unit_state, unit_state, blank_state], [unit_state, blank_state, blank_state])
        return Nodes(unit, unit_state, blank_state)

    def connect_nodes(self, source: Nodes, target: Nodes, weight: ArrayLike = 0.0) -> None:
        self.add_arcs(source.blank_state, target.unit_state, weight)
        differs = source.unit != target.unit  # a doubled letter requires a blank in between
        weights = np.broadcast_to(weight, differs.shape)
        self.add_arcs(source.unit_state[differs], target.unit_state[differs], weights[differs])

    def add_word_exits(
        self,
        source: Nodes,
        junction: ArrayLike,
        label: ArrayLike,
        lm_word: ArrayLike,
        weight: ArrayLike = 0.0,
    ) -> None:
        self.add_exits([source.unit_state, source.blank_state], junction, label, lm_word, weight)
