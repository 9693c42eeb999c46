"""Compiles words into networks for a CTC model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kiku.decoder.search.viterbi.ctc import Alphabet, CtcBuilder
from kiku.decoder.search.viterbi.network import Network, Scores, merge_networks
from kiku.decoder.search.viterbi.spelling_loop import add_spelling_loop
from kiku.decoder.search.viterbi.topology import Spelling, WordArc

_SHARED_STATES = 3  # a lexicon's junction, and the two states of its gap


@dataclass(frozen=True)
class CtcTopology:
    alphabet: Alphabet

    @property
    def unit_names(self) -> Sequence[str]:
        return self.alphabet.names

    def get_spellings(self, text: str) -> list[Spelling]:
        return [spelling] if (spelling := self.alphabet.encode_text(text)) else []

    def format_spelling(self, spelling: Spelling) -> str:
        return "".join(self.alphabet.names[unit] or " " for unit in spelling)

    def parse_spelling(self, description: str) -> Spelling | None:
        return self.alphabet.encode_text(description)

    def compile_network(
        self, arcs: Sequence[WordArc], junction_count: int, final_junctions: Sequence[int]
    ) -> Network:
        builder = CtcBuilder(self.alphabet, junction_count, final_junctions)
        builder.add_words(arcs)
        return builder.build_network()

    def extend_lexicon(self, lexicon: Network, arcs: Sequence[WordArc]) -> Network:
        return (
            merge_networks(lexicon, self.compile_network(arcs, 1, [0]), _SHARED_STATES)
            if arcs
            else lexicon
        )

    def build_free_loop(self) -> Network:
        builder = CtcBuilder(self.alphabet, 1, [0])
        add_spelling_loop(builder, [], label=0, penalty=0.0, weight=0.0)
        return builder.build_network()

    def normalize_scores(self, scores: Scores) -> Scores:
        return np.asarray(scores - scores.max(axis=1, keepdims=True))
