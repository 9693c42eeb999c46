"""Scores a grammar sentence against an utterance, for wav2vec2."""

from collections.abc import Sequence

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.framewise.first_pass import FirstPass, SpanCostFunction
from kiku.decoder.models.framewise.grammar.verification import compute_max_span_sum
from kiku.decoder.search.viterbi.network import Scores
from kiku.decoder.search.viterbi.search import Path, PathWord

_COST_PER_LETTER = 2.0  # the tolerated cost per letter of a correct word
_MIN_CONFIDENCE = 0.5


class CtcSentenceScorer:
    def create_cost_function(self, first_pass: FirstPass, scores: Scores) -> SpanCostFunction:
        """Return the cost function. Its baseline is the best unit per frame, a valid CTC path."""

        def compute_span_cost(path: Path, unit_counts: Sequence[int]) -> float:
            words, score = path
            excess_costs = [
                -w.acoustic_score - _COST_PER_LETTER * n
                for w, n in zip(words, unit_counts, strict=True)
            ]
            filler_cost = sum(word.filler for word in words) * first_pass.filler_penalty
            trailing_cost = sum(word.acoustic_score for word in words) - filler_cost - score
            return compute_max_span_sum([*excess_costs, trailing_cost])

        return compute_span_cost

    def get_speech_evidence(
        self, first_pass: FirstPass, scores: Scores, aligned: Sequence[PathWord]
    ) -> tuple[Word, ...]:
        # Restore absolute scores: relative to the best unit, any word matches a flat posterior.
        best_scores, starts = scores.max(axis=1), [0, *(word.end for word in aligned[:-1])]
        absolute_words = [
            word._replace(
                acoustic_score=word.acoustic_score + float(best_scores[start : word.end].sum())
            )
            for start, word in zip(starts, aligned, strict=True)
        ]
        words = first_pass.build_timed_words(absolute_words, 0.0)
        return words if any(w.confidence >= _MIN_CONFIDENCE and not w.filler for w in words) else ()
