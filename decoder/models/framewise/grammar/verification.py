"""Utterance verification: ranks a grammar's candidate sentences and scores the best one."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from kiku.decoder.custom.grammar.nfa import Match
from kiku.decoder.custom.grammar.parsing import Grammar
from kiku.decoder.models.framewise.first_pass import FirstPassResult
from kiku.decoder.models.framewise.grammar.alignment import Alignment, SentenceAligner
from kiku.decoder.models.framewise.grammar.lexicon import GrammarLexicon
from kiku.decoder.models.linear_model import LinearModel

_MIN_NBEST_SIZE = 5

# The output of `python -m kiku.training.fitting.grammars`.
_ACCEPTANCE_MODEL = LinearModel({"bias": 0.8, "span_cost": -1.71, "length": 1.74})


class Candidate(NamedTuple):
    match: Match
    alignment: Alignment
    score: float


class Decision(NamedTuple):
    candidates: list[Candidate]
    """Best first, and possibly empty."""
    features: dict[str, float]
    """The verification features of the best candidate."""

    @property
    def probability(self) -> float:
        """The probability that the utterance is the best candidate, and not out of grammar."""
        return (
            float(_ACCEPTANCE_MODEL.predict_probability(self.features)) if self.candidates else 0.0
        )


def compute_max_span_sum(excess_costs: Iterable[float]) -> float:
    """Return the largest sum of consecutive values, which is at least 0."""
    max_sum = span_sum = 0.0
    for excess_cost in excess_costs:
        span_sum = max(span_sum, 0.0) + excess_cost
        max_sum = max(max_sum, span_sum)
    return max_sum


def compute_features(alignment: Alignment) -> dict[str, float]:
    return {
        "span_cost": math.sqrt(alignment.max_span_cost),
        # A long sentence rarely matches by accident.
        "length": math.log(alignment.unit_count),
    }


def predict_acceptance(alignment: Alignment) -> float:
    return float(_ACCEPTANCE_MODEL.predict_probability(compute_features(alignment)))


def score_candidates(
    grammar: Grammar, lexicon: GrammarLexicon, result: FirstPassResult, alternative_count: int
) -> Decision:
    first_pass = result.first_pass
    aligner = SentenceAligner(first_pass, lexicon, result.scores)
    nbest_paths = first_pass.find_best_paths(
        result.segment, result.scores, max(_MIN_NBEST_SIZE, alternative_count)
    )
    candidates = []
    for sentence in dict.fromkeys(
        lexicon.get_sentence(path.words) for path in [result.path, *nbest_paths]
    ):
        if (match := grammar.nfa.match_words(sentence)) and (
            alignment := aligner.align_sentence(sentence)
        ):
            cost = first_pass.grammar_word_penalty * len(sentence)
            candidates.append(
                Candidate(match, alignment, alignment.score + match.log_weight - cost)
            )
    candidates.sort(key=lambda each: -each.score)
    return Decision(candidates, compute_features(candidates[0].alignment) if candidates else {})
