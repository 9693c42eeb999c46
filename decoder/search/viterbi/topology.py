"""The interface through which graph builders compile words into an acoustic model's units."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from kiku.decoder.lm.fillers import Filler, Speller
from kiku.decoder.search.viterbi.network import SKIPPED, UNKNOWN, Network, Scores

Spelling = tuple[int, ...]
"""Letters for a CTC model, phones for an HMM."""


class WordArc(NamedTuple):
    """One pronunciation of a word, between two junctions. A lexicon has only junction 0."""

    source: int
    target: int
    spelling: Spelling
    label: int
    lm_word: int = UNKNOWN
    weight: float = 0.0
    """A log score that `lm_weight` does not scale."""
    lookahead: float = 0.0
    """The log probability that pruning assumes inside the word. `lm_weight` scales it."""


class Topology(Speller, Protocol):
    @property
    def unit_names(self) -> Sequence[str]:
        """The text that a search outputs for each unit of an out-of-vocabulary word."""

    def format_spelling(self, spelling: Spelling) -> str:
        """Return `spelling` as text, for display and for files."""

    def parse_spelling(self, description: str) -> Spelling | None:
        """Invert `format_spelling`. Return None if the model lacks one of the units."""

    def compile_network(
        self, arcs: Sequence[WordArc], junction_count: int, final_junctions: Sequence[int]
    ) -> Network:
        """Return a network from junction 0 to `final_junctions`, with a pause at each junction."""

    def extend_lexicon(self, lexicon: Network, arcs: Sequence[WordArc]) -> Network:
        """Return a copy of `lexicon` with the words of `arcs` added."""

    def build_free_loop(self) -> Network:
        """Return a network that outputs any unit sequence as a word with label 0."""

    def normalize_scores(self, scores: Scores) -> Scores:
        """Return `scores` relative to the best unit of each frame, which scores 0."""


def build_filler_arcs(
    fillers: Sequence[Filler],
    topology: Topology,
    junction_count: int,
    first_label: int,
    penalty: float,
) -> list[WordArc]:
    """Return a self-loop for every filler at each junction."""
    pronunciations = [
        (spelling, label)
        for label, filler in enumerate(fillers, first_label)
        for spelling in filler.list_spellings(topology)
    ]
    return [
        WordArc(junction, junction, spelling, label, SKIPPED, -penalty)
        for junction in range(junction_count)
        for spelling, label in pronunciations
    ]
