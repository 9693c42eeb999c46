"""Segments speech into word tokens, and decodes the units of each with a free loop."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kiku.decoder.lm.model import get_empty_language_model
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.search.viterbi.network import Label, Network, Scores
from kiku.decoder.search.viterbi.search import Graph, Path, PathWord, Search
from kiku.decoder.search.viterbi.topology import Spelling, WordArc

_ALIGNMENT_BEAM_SCALE = 20  # a mispronounced word must not be pruned from the beam


class WordToken(NamedTuple):
    """One spoken instance of a word."""

    word: str
    scores: Scores
    observed: Spelling | None
    """The free loop's result, or None for silence."""
    before: tuple[str, ...] = ()
    """Up to two preceding words of its utterance."""
    after: tuple[str, ...] = ()


class TokenScorer:
    """Runs the searches that learning needs, in the units of any acoustic model."""

    def __init__(self, first_pass: FirstPass) -> None:
        self.first_pass = first_pass
        self._free_loop = self._create_graph(first_pass.topology.build_free_loop(), [Label("")])

    def decode_token(self, word: str, scores: Scores) -> WordToken:
        """Decode `scores`, which cover only `word`."""
        paths = self._search_graph(self._free_loop, scores)
        units = " ".join(each.text.strip() for path in paths for each in path.words)
        return WordToken(
            word, scores, self.first_pass.topology.parse_spelling(units) if units else None
        )

    def extract_tokens(self, words: Sequence[str], scores: Scores) -> list[WordToken]:
        """Split by forced alignment.

        Return no tokens if `words` are unpronounceable or do not fit.
        """
        spellings = [self.first_pass.topology.get_spellings(word) for word in words]
        if not words or not all(spellings):
            return []
        arcs = [
            WordArc(n, n + 1, each, n)
            for n, word_spellings in enumerate(spellings)
            for each in word_spellings
        ]
        labels = [Label(word) for word in words]
        graph = self.first_pass.build_word_graph(arcs, labels, len(words) + 1, [len(words)])
        if not (paths := self._search_graph(graph, scores, _ALIGNMENT_BEAM_SCALE)):
            return []
        aligned = paths[0].words
        unconstrained = [
            word for path in self._search_graph(self._free_loop, scores) for word in path.words
        ]
        edges = [0, *_find_boundaries(aligned, unconstrained), len(scores)]
        return [
            self.decode_token(word.text, scores[start:end])._replace(
                before=tuple(words[max(word.label - 2, 0) : word.label]),
                after=tuple(words[word.label + 1 : word.label + 3]),
            )
            for word, (start, end) in zip(aligned, itertools.pairwise(edges), strict=True)
            if not word.filler
        ]

    def build_choice_graph(self, spellings: Sequence[Spelling]) -> Graph:
        """Return a graph that accepts any one of `spellings`."""
        arcs = [WordArc(0, 1, spelling, label) for label, spelling in enumerate(spellings)]
        return self._create_graph(
            self.first_pass.topology.compile_network(arcs, 2, [1]), [Label("?")] * len(arcs)
        )

    def compute_log_likelihoods(
        self, graph: Graph, token: WordToken, count: int, beam_scale: float
    ) -> dict[int, float]:
        """Return log L(token | spelling) for the best `count` spellings of `graph`, by index."""
        paths = self._search_graph(graph, token.scores, beam_scale, count)
        return {path.words[0].label: path.score for path in paths}

    def _create_graph(self, network: Network, labels: list[Label]) -> Graph:
        return Graph(
            network, labels, self.first_pass.topology.unit_names, get_empty_language_model()
        )

    def _search_graph(
        self, graph: Graph, scores: Scores, beam_scale: float = 1, count: int = 1
    ) -> list[Path]:
        defaults = self.first_pass.options
        options = dataclasses.replace(
            defaults,
            beam=beam_scale * defaults.beam,
            blank_skip_threshold=beam_scale * defaults.blank_skip_threshold,
        )
        search = Search(graph, options, keep_nbest=count > 1)
        search.decode_frames(scores)
        return [
            p
            for p in search.get_final_paths(ends_sentence=False, count=count)
            if np.isfinite(p.score)
        ]


def _find_boundaries(aligned: list[PathWord], unconstrained: list[PathWord]) -> list[int]:
    """Return a boundary frame between each two words.

    A sound that the dictionary lacks lies in the gap between them, so the boundary goes where the
    free loop also pauses.
    """
    pauses = [(left.end, right.start) for left, right in itertools.pairwise(unconstrained)]
    boundaries = []
    for left, right in itertools.pairwise(aligned):
        shared = [(max(start, left.end), min(end, right.start)) for start, end in pauses]
        start, end = max(shared, key=lambda span: span[1] - span[0], default=(0, -1))
        boundaries.append((start + end) // 2 if end >= start else (left.end + right.start) // 2)
    return boundaries
