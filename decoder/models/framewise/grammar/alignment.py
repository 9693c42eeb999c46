"""Force-aligns a grammar sentence, and measures its cost relative to a free loop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.grammar.lexicon import GrammarLexicon
from kiku.decoder.search.viterbi.network import Label, Scores
from kiku.decoder.search.viterbi.search import PathWord, SearchOptions, find_best_path
from kiku.decoder.search.viterbi.topology import WordArc

WIDE_SEARCH = SearchOptions(beam=100.0, blank_skip_threshold=np.inf)
"""A grammar may require a word with no acoustic evidence, so pruning is mostly by path count."""


class Alignment(NamedTuple):
    words: list[PathWord]
    """Includes fillers."""
    score: float
    """Relative to the best unit of each frame."""
    unit_count: int
    max_span_cost: float
    """The largest excess cost of any run of consecutive words. It exposes one wrong word among many
    correct ones, which `score` does not."""


class SentenceAligner:
    """Aligns candidate sentences to the scores of one utterance."""

    def __init__(self, first_pass: FirstPass, lexicon: GrammarLexicon, scores: Scores) -> None:
        self._first_pass = first_pass
        self._lexicon = lexicon
        self._scores = first_pass.topology.normalize_scores(scores)
        self._compute_span_cost = first_pass.sentence_scorer.create_cost_function(
            first_pass, self._scores
        )

    def align_sentence(self, sentence: Sequence[str]) -> Alignment | None:
        """Return the alignment, or None if `sentence` is empty or too long for the frames."""
        pronunciations = [self._lexicon.get_pronunciations(word) for word in sentence]
        if not pronunciations:
            return None
        arcs = [
            WordArc(index, index + 1, spelling, index, weight=-penalty)
            for index, penalties in enumerate(pronunciations)
            for spelling, penalty in penalties.items()
        ]
        labels = [Label(word) for word in sentence]
        graph = self._first_pass.build_word_graph(
            arcs, labels, len(pronunciations) + 1, [len(pronunciations)]
        )
        if not (path := find_best_path(graph, WIDE_SEARCH, self._scores)):
            return None
        unit_counts = [
            0 if word.filler else len(next(iter(pronunciations[word.label]))) for word in path.words
        ]
        return Alignment(
            path.words, path.score, sum(unit_counts), self._compute_span_cost(path, unit_counts)
        )
