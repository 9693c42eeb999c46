"""Compiles words into networks of three-state phones, with a silence model at every junction.

A model trained with `--centres` has the same state chain. Its HMM for a phone pair is the last two
states of the first phone and the first state of the second, and the arc between two such HMMs adds
the centre likelihood.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.centres import FIRST_CENTRE_COLUMN
from kiku.decoder.models.hmm.model import ACOUSTIC_SCALE, Model, compute_transition_scores
from kiku.decoder.models.hmm.pronunciation import NOISE
from kiku.decoder.models.hmm.tying import (
    CENTRE_STATE,
    FIRST_PHONE_UNIT,
    PHONE,
    POSITION,
    SILENCE,
    STATES_PER_PHONE,
    expand_phone_states,
)
from kiku.decoder.search.viterbi.mixtures import CANDIDATE_COLUMN, FEATURE_DIM, REFERENCE_COLUMN
from kiku.decoder.search.viterbi.network import (
    IN_WORD,
    NONE,
    RECORD_UNIT,
    SKIPPED,
    UNKNOWN,
    Network,
    NetworkBuilder,
    Scores,
    merge_networks,
)
from kiku.decoder.search.viterbi.topology import Spelling, WordArc

_NOISE_PENALTY = 3.0
_FREE_PHONE_PENALTY = 1.0  # without it, a free loop changes phone every three frames


class HmmTopology:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._pronouncer = pronouncer = model.pronouncer
        self._self_loop_scores, self._exit_scores = compute_transition_scores(model.self_loop_probs)
        self._noise = pronouncer.parse_spelling(NOISE)

    @cached_property
    def unit_names(self) -> Sequence[str]:
        names = [f"{phone} " for phone in self._pronouncer.phones for _ in range(STATES_PER_PHONE)]
        return [""] * FIRST_PHONE_UNIT + names

    def get_spellings(self, text: str) -> list[Spelling]:
        return self._pronouncer.get_spellings(text)

    def format_spelling(self, spelling: Spelling) -> str:
        return self._pronouncer.format_spelling(spelling)

    def parse_spelling(self, description: str) -> Spelling | None:
        return self._pronouncer.parse_spelling(description)

    def compile_network(
        self, arcs: Sequence[WordArc], junction_count: int, final_junctions: Sequence[int]
    ) -> Network:
        builder = self._create_builder(junction_count, final_junctions)
        self._add_words(builder, arcs)
        return self._build_network(builder)

    def extend_lexicon(self, lexicon: Network, arcs: Sequence[WordArc]) -> Network:
        if not arcs:
            return lexicon
        builder = NetworkBuilder(1, [0])
        self._add_words(builder, arcs)
        return merge_networks(lexicon, self._build_network(builder), 1)

    def build_free_loop(self) -> Network:
        """Return a loop over context-independent phones. Triphones would need millions of arcs."""
        builder = self._create_builder(1, [0])
        phones = np.array([n for n, name in enumerate(self._pronouncer.phones) if name[0] != "<"])
        previous = np.zeros(len(phones), np.int64)
        weight = np.full(len(phones), -_FREE_PHONE_PENALTY, np.float32)
        for position in range(STATES_PER_PHONE):
            units = FIRST_PHONE_UNIT + STATES_PER_PHONE * phones + position
            states = builder.add_states(units, IN_WORD if position else IN_WORD | RECORD_UNIT)
            builder.add_arcs(previous, states, weight, self._get_centre_columns(phones, position))
            builder.add_arcs(states, states, self._self_loop_scores[units])
            if not position:
                first_states = states
            previous, weight = states, self._exit_scores[units]
        builder.add_arcs(previous[:, None], first_states, weight[:, None] - _FREE_PHONE_PENALTY)
        builder.add_exits(previous, 0, 0, UNKNOWN, weight)
        return self._build_network(builder)

    def normalize_scores(self, scores: Scores) -> Scores:
        """Return `scores` relative to the best monophone state, which a triphone can exceed."""
        scores = scores.copy()
        if len(scores):
            candidate = self._model.candidates[int(scores[0, CANDIDATE_COLUMN])]
            state_count = STATES_PER_PHONE * len(self._pronouncer.phones)
            states = candidate.score_units(scores[:, -FEATURE_DIM:], FIRST_PHONE_UNIT, state_count)
            best_score = ACOUSTIC_SCALE * (states.max(1) - scores[:, REFERENCE_COLUMN])
            best_score = np.maximum(best_score, scores[:, SILENCE])
            scores[:, SILENCE] -= best_score
            scores[:, REFERENCE_COLUMN] += best_score / ACOUSTIC_SCALE
        return scores

    def _build_network(self, builder: NetworkBuilder) -> Network:
        return builder.build_arrays(start=0)._replace(emissions=self._model.emissions)

    def _get_centre_columns(
        self, phones: NDArray[np.integer], positions: NDArray[np.integer] | int
    ) -> NDArray[np.int64]:
        is_centre = np.equal(positions, CENTRE_STATE) & bool(self._model.tuning.centre_weight)
        return np.where(is_centre, FIRST_CENTRE_COLUMN + phones, NONE).astype(np.int64)

    def _create_builder(
        self, junction_count: int, final_junctions: Sequence[int]
    ) -> NetworkBuilder:
        builder = NetworkBuilder(junction_count, np.array(final_junctions, np.int64))
        junctions = np.arange(junction_count)
        pauses = builder.add_states(np.full(junction_count, SILENCE))
        builder.add_arcs([junctions, pauses], pauses, self._self_loop_scores[SILENCE])
        builder.add_exits(pauses, junctions, NONE, SKIPPED, self._exit_scores[SILENCE])
        if noise := self._noise:
            arcs = [
                WordArc(j, j, noise, NONE, SKIPPED, -_NOISE_PENALTY) for j in range(junction_count)
            ]
            self._add_words(builder, arcs)
        return builder

    def _add_words(self, builder: NetworkBuilder, arcs: Sequence[WordArc]) -> None:
        """Add `arcs` as prefix trees of states, built one depth at a time."""
        if not arcs:
            return
        sources, targets, spellings, labels, lm_words, weights, lookahead = zip(*arcs, strict=True)
        states, lengths = expand_phone_states(spellings)
        units = self._model.tying.get_units(states)
        columns = self._get_centre_columns(states[:, PHONE], states[:, POSITION])
        starts, unit_count = np.cumsum(lengths) - lengths, len(self._self_loop_scores)
        exits, word_lookahead = np.array([targets, labels, lm_words]), np.array(lookahead)
        word_weight = np.array(weights, np.float64)

        # Fillers and noise get a separate tree, so that their look-ahead raises no word's rank.
        roots = 2 * np.array(sources, np.int64) + (exits[2] == SKIPPED)
        roots, node_indices = np.unique(roots, return_inverse=True)
        level, exit_scores, parent_penalty = (
            roots // 2,
            np.zeros(len(roots), np.float32),
            np.zeros(len(roots)),
        )
        active_arcs = np.arange(len(arcs))
        for depth in range(lengths.max()):
            state_indices = starts[active_arcs] + depth
            keys, first, node_indices = np.unique(
                node_indices * unit_count + units[state_indices],
                return_index=True,
                return_inverse=True,
            )
            parent, unit = np.divmod(keys, unit_count)
            children = builder.add_states(
                unit, IN_WORD, _compute_group_max(word_lookahead[active_arcs], node_indices)
            )
            # Push each penalty toward the root, so that pruning applies it early.
            pushed_penalty = np.minimum(
                _compute_group_max(word_weight[active_arcs], node_indices), 0.0
            )
            weight = exit_scores[parent] + pushed_penalty - parent_penalty[parent]
            builder.add_arcs(level[parent], children, weight, columns[state_indices[first]])
            builder.add_arcs(children, children, self._self_loop_scores[unit])
            level, exit_scores, parent_penalty = children, self._exit_scores[unit], pushed_penalty
            ends = lengths[active_arcs] == depth + 1
            last, ended = node_indices[ends], active_arcs[ends]
            remaining_weight = word_weight[ended] - parent_penalty[last] + exit_scores[last]
            junction, label, lm_word = exits[:, ended]
            builder.add_exits(children[last], junction, label, lm_word, remaining_weight)
            active_arcs, node_indices = active_arcs[~ends], node_indices[~ends]


def _compute_group_max(
    values: NDArray[np.float64], groups: NDArray[np.int64]
) -> NDArray[np.float64]:
    best = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(best, groups, values)
    return best
