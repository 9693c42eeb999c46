"""Assigns costs to an accent's variants, and generalizes its confusion rules to the vocabulary."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from kiku.decoder.custom.pronunciations import Pronunciations, Variant, compute_unit_set_id
from kiku.decoder.search.viterbi.topology import Spelling
from kiku.training.pronunciations.confusion_rules import ConfusionRules
from kiku.training.pronunciations.learning import (
    LearnedWord,
    LearningOptions,
    VariantLearner,
    collect_pronunciations,
)
from kiku.training.pronunciations.tokens import TokenScorer, WordToken

_RULE_PSEUDO_COUNT = 9.0  # the rules' weight, in tokens of a word
_DISCOUNT = 0.7  # of each form's count, since most singletons never recur
_MAX_LOG_RATIO = 7.0  # in nats, relative to the dictionary's form
# A letter variant also covers similar spellings, so its cost is below its negative log ratio.
_LETTER_COST_OFFSET = 2.5
_MIN_COST = 0.5
_HOMOPHONE_COST = 2.0
_MAX_WORDS = 5_000
_FREQUENCY_WEIGHT = 0.5
# An accent must fit in one request to the daemon.
_MAX_BYTES, _OVERHEAD_BYTES = 450_000, 7


class LearnedAccent(NamedTuple):
    words: list[LearnedWord]
    """The variants that were observed."""
    predicted: list[Variant]

    @property
    def pronunciations(self) -> Pronunciations:
        return Pronunciations((*collect_pronunciations(self.words).variants, *self.predicted))


class AccentLearner:
    def __init__(self, scorer: TokenScorer, tokens: Sequence[WordToken]) -> None:
        self._topology = scorer.first_pass.topology
        # A phone model's scores already tolerate a near miss, so cost offsets and predictions hurt.
        self._has_letter_units = scorer.first_pass.misspelling_model is not None
        self._learner = VariantLearner(scorer, tokens)
        self._observed: defaultdict[str, Counter[Spelling]] = defaultdict(Counter)
        for token in tokens:
            self._observed[token.word][token.observed or ()] += 1
        self.confusion_rules = ConfusionRules(self._generate_pairs())
        self._log_ratios: dict[str, dict[Spelling, float]] = {}

        model = scorer.first_pass.graph.language_model
        fillers = {filler.text for filler in scorer.first_pass.fillers}
        log_probs = {
            word: float(model.unigram_log_prob[word_id])
            for word, word_id in model.word_ids.items()
            if word[0] not in "<[" and word not in fillers
        }
        self._frequent = sorted(log_probs.items(), key=lambda pair: -pair[1])[:_MAX_WORDS]
        self._dictionary = {
            spelling for word in log_probs for spelling in self._topology.get_spellings(word)
        }

    def learn_variants(self, *, recluster: bool = True) -> LearnedAccent:
        options = LearningOptions() if recluster else LearningOptions(penalty_weight=0)
        homophone_cost = _HOMOPHONE_COST if recluster else 0.0
        learned_words = self._learner.learn_variants(
            options, partial(self._compute_cost, homophone_cost)
        )
        remaining_bytes = _MAX_BYTES - sum(
            _count_bytes(learned_word.word)
            + sum(_count_bytes(variant.pronunciation) for variant in learned_word.variants)
            for learned_word in learned_words
        )
        units, words, predicted = compute_unit_set_id(self._topology), set(), []
        for word, spelling in self._predict_forms() if self._has_letter_units else ():
            spoken = self._topology.format_spelling(spelling)
            if (
                remaining_bytes := remaining_bytes
                - _count_bytes(spoken)
                - (0 if word in words else _count_bytes(word))
            ) < 0:
                break
            words.add(word)
            predicted.append(
                Variant(units, word, spoken, self._compute_cost(homophone_cost, word, spelling))
            )
        return LearnedAccent(learned_words, predicted)

    def _generate_pairs(self) -> Iterator[tuple[Spelling, Spelling]]:
        for word, counts in self._observed.items():
            known = self._topology.get_spellings(word)
            for observed in counts.elements():
                yield min(known, key=partial(Levenshtein.distance, observed)), observed

    def _predict_forms(self) -> Iterator[tuple[str, Spelling]]:
        """Yield the unobserved forms that the rules predict, in order of expected frequency."""
        ranked = sorted(
            (log_ratio - _FREQUENCY_WEIGHT * log_prob, word, spelling)
            for word, log_prob in self._frequent
            for spelling, log_ratio in self._get_log_ratios(word).items()
            if spelling not in self._observed.get(word, ())
        )
        for _, word, spelling in ranked:
            # A rule may leave a word separator at an end, or an empty form.
            if self._topology.parse_spelling(self._topology.format_spelling(spelling)) == spelling:
                yield word, spelling

    def _compute_cost(self, homophone_cost: float, word: str, spelling: Spelling) -> float:
        cost = (
            self._get_log_ratios(word).get(spelling, _MAX_LOG_RATIO)
            - _LETTER_COST_OFFSET * self._has_letter_units
        )
        return round(max(cost + homophone_cost * (spelling in self._dictionary), _MIN_COST), 1)

    def _get_log_ratios(self, word: str) -> dict[Spelling, float]:
        """Return log(P(dictionary form) / P(form)) for each other form of `word`."""
        if word not in self._log_ratios:
            known, observed = (
                self._topology.get_spellings(word),
                self._observed.get(word, Counter()),
            )
            pseudo_counts = defaultdict(
                float, {form: count - _DISCOUNT for form, count in observed.items()}
            )
            for canonical in known:
                for form, probability in self.confusion_rules.predict_forms(canonical).items():
                    pseudo_counts[form] += _RULE_PSEUDO_COUNT * probability / len(known)
            canonical_count = sum(observed[form] for form in known) + _RULE_PSEUDO_COUNT
            self._log_ratios[word] = {
                form: log_ratio
                for form, count in pseudo_counts.items()
                if form
                and form not in known
                and (log_ratio := math.log(canonical_count / count)) < _MAX_LOG_RATIO
            }
        return self._log_ratios[word]


def _count_bytes(text: str) -> int:
    return len(text.encode()) + _OVERHEAD_BYTES
