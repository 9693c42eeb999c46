"""Scores a grammar sentence against an utterance, for a trained HMM."""

import functools
import itertools
from collections.abc import Sequence

from kiku.decoder.hypothesis import Word
from kiku.decoder.lm.model import get_empty_language_model
from kiku.decoder.models.framewise.first_pass import FirstPass, SpanCostFunction
from kiku.decoder.models.framewise.grammar.verification import compute_max_span_sum
from kiku.decoder.search.viterbi.network import Label, Scores
from kiku.decoder.search.viterbi.search import Graph, Path, PathWord, SearchOptions, find_best_path

_FREE_SEARCH = SearchOptions(max_active_paths=128, beam=20.0)
_COST_PER_PHONE = 1.0  # the tolerated cost per phone of a correct word


class PhoneSentenceScorer:
    def create_cost_function(self, first_pass: FirstPass, scores: Scores) -> SpanCostFunction:
        """Return a function that compares words with a free phone loop over the same frames."""
        topology = first_pass.topology
        loop = Graph(
            topology.build_free_loop(), [Label("")], topology.unit_names, get_empty_language_model()
        )

        @functools.cache
        def score_free_loop(start: int, end: int) -> float:
            path = find_best_path(loop, _FREE_SEARCH, scores[start:end])
            return path.score if path else 0.0

        def compute_span_cost(path: Path, unit_counts: Sequence[int]) -> float:
            boundaries = [0, *(word.end for word in path.words[:-1]), len(scores)]
            spans = itertools.pairwise(boundaries)
            excess_costs = [
                score_free_loop(*frames) - word.acoustic_score - _COST_PER_PHONE * n
                for frames, word, n in zip(spans, path.words, unit_counts, strict=True)
            ]
            # Only the total score reveals speech after the last word.
            return max(
                compute_max_span_sum(excess_costs), score_free_loop(0, boundaries[-1]) - path.score
            )

        return compute_span_cost

    def get_speech_evidence(
        self, first_pass: FirstPass, scores: Scores, aligned: Sequence[PathWord]
    ) -> tuple[Word, ...]:
        return first_pass.build_timed_words(aligned, 0.0)
