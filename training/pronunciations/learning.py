"""Clusters word tokens, and selects the pronunciation variants to keep."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kiku.decoder.custom.pronunciations import Pronunciations, Variant, compute_unit_set_id
from kiku.decoder.custom.words.spoken_forms import compute_log_prob
from kiku.decoder.lm.ngrams import SENTENCE_END, SENTENCE_START
from kiku.decoder.search.viterbi.topology import Spelling
from kiku.training.pronunciations.selection import CandidateScores, Floats, select_candidates
from kiku.training.pronunciations.tokens import TokenScorer, WordToken

_SCORE_RANGE = 12.0  # the floor on a form's log likelihood, below the token's best
_OWN_NBEST_SIZE = 40
_NEIGHBOR_NBEST_SIZE = 16
MAX_UNITS = 80
CONFUSION_MARGIN = 2.0  # a neighbor counts as confusable if a variant loses to it by less than this
MAX_PENALTY = 6.0  # a neighbor can be misrecognized only once
# A token whose own word scores this far below its best is probably misrecognized already.
_MAX_SHORTFALL = 6.0
# Beyond that, its weight falls by a factor of e for each step of this size.
_DECAY_SCALE = 4.0


@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    max_variants: int = 24
    """In addition to the dictionary's forms."""
    source_weight: float = 0.3
    """The weight of a candidate's gain on its source token, which it fits by construction."""
    penalty_weight: float = 1.0
    """The weight of confusions with neighbors. 0 disables re-clustering."""


class Neighbor(NamedTuple):
    """A token of another word that one of this word's candidates matches."""

    token: int
    candidate: int
    score: float
    """Includes the trigram's preference, in that token's sentence, for this word over its own."""


class Homophone(NamedTuple):
    """Words that are pronounced like a candidate, as a proxy for unrecorded neighbors."""

    text: str
    token_count: float


class LearnedWord(NamedTuple):
    """The variants that were learned for one word."""

    word: str
    token_count: int
    variants: dict[Variant, int]
    """Each with the number of tokens for which it is the best form."""
    dropped: dict[str, str]
    """The variants that re-clustering removed, each with the word that it confuses most."""


class _Cluster(NamedTuple):
    tokens: list[int]
    candidates: list[Spelling]
    baseline: Floats
    log_likelihoods: Floats
    """Shaped (tokens, candidates)."""
    sources: list[int]
    """For each candidate, the first of `tokens` that was decoded as it."""


class VariantLearner:
    """Scores the tokens once, so that `learn_variants` can be called with different options."""

    def __init__(self, scorer: TokenScorer, tokens: Sequence[WordToken]) -> None:
        self._scorer, self._tokens = scorer, tokens
        self._topology = scorer.first_pass.topology
        token_indices = defaultdict(list)
        for token_index, token in enumerate(tokens):
            token_indices[token.word].append(token_index)
        self._clusters = {
            word: self._build_cluster(word, each) for word, each in token_indices.items()
        }

    def learn_variants(
        self,
        options: LearningOptions,
        get_cost: Callable[[str, Spelling], float] = lambda word, spelling: 0.0,
        homophones: Mapping[Spelling, Homophone] | None = None,
    ) -> list[LearnedWord]:
        """Return each word's result, most frequent first.

        `get_cost` gives a variant's cost in the search.
        """
        own_scores, token_weights = np.zeros((2, len(self._tokens)))
        clustered = {}
        for word, cluster in self._clusters.items():
            costs = np.array([get_cost(word, candidate) for candidate in cluster.candidates])
            scores = _score_candidates(cluster, costs, options.source_weight)
            chosen = select_candidates(scores, options.max_variants, 0.0)
            clustered[word] = costs, scores, chosen
            own_scores[cluster.tokens] = own_score = _stack_scores(scores, chosen).max(axis=1)
            shortfall = (
                cluster.log_likelihoods.max(axis=1, initial=-np.inf) - own_score - _MAX_SHORTFALL
            )
            token_weights[cluster.tokens] = np.exp(-np.maximum(shortfall, 0) / _DECAY_SCALE)

        learned_words = []
        for word, (costs, scores, chosen) in clustered.items():
            dropped = {}
            if chosen and options.penalty_weight:
                confused_words, penalties = self._compute_penalties(
                    word, costs, own_scores, token_weights, homophones or {}
                )
                scores = scores._replace(penalties=penalties)
                kept = select_candidates(scores, options.max_variants, options.penalty_weight)
                removed = [each for each in chosen if each not in kept and penalties[:, each].any()]
                dropped = {
                    self._describe_candidate(word, m): confused_words[penalties[:, m].argmax()]
                    for m in removed
                }
                chosen = kept
            variants = self._create_variants(word, chosen, costs)
            learned_words.append(LearnedWord(word, len(scores.baseline), variants, dropped))
        return sorted(
            learned_words, key=lambda learned_word: (-learned_word.token_count, learned_word.word)
        )

    def _build_cluster(self, word: str, token_indices: list[int]) -> _Cluster:
        known = self._topology.get_spellings(word)
        sources: dict[Spelling, int] = {}
        for row, token_index in enumerate(token_indices):
            observed = self._tokens[token_index].observed
            if observed and observed not in known and len(observed) <= MAX_UNITS:
                sources.setdefault(observed, row)
        table = np.full((len(token_indices), len(known) + len(sources)), -np.inf)
        graph = self._scorer.build_choice_graph([*known, *sources])
        for row, token_index in enumerate(token_indices):
            log_likelihoods = self._scorer.compute_log_likelihoods(
                graph, self._tokens[token_index], _OWN_NBEST_SIZE, beam_scale=2
            )
            table[row, list(log_likelihoods)] = list(log_likelihoods.values())
        floor = np.nan_to_num(table.max(axis=1), neginf=0.0) - _SCORE_RANGE
        baseline = np.maximum(table[:, : len(known)].max(axis=1, initial=-np.inf), floor)
        candidate_scores = np.maximum(table[:, len(known) :], floor[:, None])
        return _Cluster(
            token_indices, list(sources), baseline, candidate_scores, list(sources.values())
        )

    @cached_property
    def _neighbors(self) -> dict[str, list[Neighbor]]:
        """Each word's neighbors, from one search per token over the candidates of all words."""
        owners = defaultdict(list)
        for word, cluster in self._clusters.items():
            for candidate, spelling in enumerate(cluster.candidates):
                owners[spelling].append((word, candidate))
        spellings = list(owners)
        graph = self._scorer.build_choice_graph(spellings)
        neighbors: dict[str, list[Neighbor]] = {word: [] for word in self._clusters}
        for token_index, token in enumerate(self._tokens):
            own_score = self._compute_lm_score(token, token.word)
            for index, log_likelihood in self._scorer.compute_log_likelihoods(
                graph, token, _NEIGHBOR_NBEST_SIZE, beam_scale=1
            ).items():
                for word, candidate in owners[spellings[index]]:
                    if word != token.word:
                        score = log_likelihood + self._compute_lm_score(token, word) - own_score
                        neighbors[word].append(Neighbor(token_index, candidate, score))
        return neighbors

    def _compute_lm_score(self, token: WordToken, word: str) -> float:
        first_pass = self._scorer.first_pass
        words = [*(SENTENCE_START, *token.before)[-2:], word, *(*token.after, SENTENCE_END)[:2]]
        return first_pass.options.lm_weight * compute_log_prob(
            first_pass.graph.language_model, words
        )

    def _compute_penalties(
        self,
        word: str,
        costs: Floats,
        own_scores: Floats,
        token_weights: Floats,
        homophones: Mapping[Spelling, Homophone],
    ) -> tuple[list[str], Floats]:
        """Return each neighbor's word, and `CandidateScores.penalties`."""
        rows: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(len(costs)))
        for token, candidate, score in self._neighbors[word]:
            if (margin := score - costs[candidate] - own_scores[token] + CONFUSION_MARGIN) > 0:
                rows[token][candidate] = token_weights[token] * min(margin, MAX_PENALTY)
        confused_words, penalties = (
            [self._tokens[token].word for token in rows],
            list(rows.values()),
        )
        for candidate, spelling in enumerate(self._clusters[word].candidates):
            if homophone := homophones.get(spelling):
                confused_words.append(homophone.text)
                penalties.append(
                    np.eye(len(costs))[candidate] * homophone.token_count * MAX_PENALTY
                )
        return confused_words, np.reshape(penalties, (-1, len(costs)))

    def _create_variants(self, word: str, chosen: list[int], costs: Floats) -> dict[Variant, int]:
        cluster, units = self._clusters[word], compute_unit_set_id(self._topology)
        winners = np.column_stack([cluster.baseline, cluster.log_likelihoods[:, chosen]]).argmax(
            axis=1
        )
        counts = np.bincount(winners, minlength=len(chosen) + 1)[1:].tolist()
        return {
            Variant(units, word, self._describe_candidate(word, each), float(costs[each])): count
            for each, count in zip(chosen, counts, strict=True)
        }

    def _describe_candidate(self, word: str, candidate: int) -> str:
        return self._topology.format_spelling(self._clusters[word].candidates[candidate])


def _score_candidates(cluster: _Cluster, costs: Floats, source_weight: float) -> CandidateScores:
    """Return the scores for the first selection, which has no neighbor penalties."""
    log_likelihoods = cluster.log_likelihoods - costs
    source_cells = np.array(cluster.sources, np.int64), np.arange(len(costs))
    log_likelihoods[source_cells] -= (1 - source_weight) * (
        log_likelihoods[source_cells] - cluster.baseline[source_cells[0]]
    )
    return CandidateScores(cluster.baseline, log_likelihoods, np.zeros((0, len(costs))))


def _stack_scores(scores: CandidateScores, chosen: list[int]) -> Floats:
    return np.column_stack([scores.baseline, scores.log_likelihoods[:, chosen]])


def collect_pronunciations(learned_words: Sequence[LearnedWord]) -> Pronunciations:
    return Pronunciations(
        tuple(variant for learned_word in learned_words for variant in learned_word.variants)
    )
