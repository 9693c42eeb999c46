"""The forced alignment graph of a transcript, from which the search finds each state's frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.model import get_empty_language_model
from kiku.decoder.models.hmm.centres import FIRST_CENTRE_COLUMN
from kiku.decoder.models.hmm.model import compute_transition_scores
from kiku.decoder.models.hmm.tying import (
    CENTRE_STATE,
    PHONE,
    POSITION,
    WORD_BOUNDARY,
    expand_phone_states,
)
from kiku.decoder.search.viterbi.mixtures import Emissions
from kiku.decoder.search.viterbi.network import (
    IN_WORD,
    NONE,
    RECORD_STATE,
    SKIPPED,
    NetworkBuilder,
    Scores,
)
from kiku.decoder.search.viterbi.search import Graph, Search, SearchOptions
from kiku.decoder.search.viterbi.topology import Spelling

_START, _END, _JUNCTION_COUNT = range(3)
_SEARCH_ATTEMPTS = (
    SearchOptions(max_active_paths=96, beam=15.0),
    SearchOptions(max_active_paths=1024, beam=100.0),
)
_EMPTY_LANGUAGE_MODEL = get_empty_language_model()


class StateVisits(NamedTuple):
    states: NDArray[np.int32]
    """Row indices into `AlignmentGraph.states`, in path order."""
    starts: NDArray[np.int32]
    """In frames."""
    cumulative_scores: NDArray[np.float32]
    """The acoustic score of the path up to each start."""


class AlignmentGraph:
    """Each word in any of its pronunciations, with an optional pause before and after it."""

    def __init__(self, words: Sequence[Sequence[Spelling]]) -> None:
        word_states, lengths = expand_phone_states(
            [pronunciation for pronunciations in words for pronunciation in pronunciations]
        )
        pauses = len(word_states) + np.arange(len(words) + 1)
        self.states = np.concatenate(
            [word_states, np.full((len(pauses), 4), WORD_BOUNDARY, np.int32)]
        )
        word_by_pronunciation = np.repeat(
            np.arange(len(words)), [len(pronunciations) for pronunciations in words]
        )
        self.word_indices = np.append(
            np.repeat(word_by_pronunciation, lengths), np.full(len(pauses), NONE)
        )
        last_states = np.cumsum(lengths) - 1
        first_states = last_states + 1 - lengths

        inner = np.setdiff1d(np.arange(len(word_states)), last_states)
        arcs: list[tuple[int, int]] = []
        predecessors, pronunciation = [_START - _JUNCTION_COUNT], 0
        for pronunciations, pause in zip([*words, []], pauses.tolist(), strict=True):
            entries = first_states[pronunciation : pronunciation + len(pronunciations)].tolist()
            arcs += [(source, target) for source in predecessors for target in (pause, *entries)]
            arcs += [(pause, target) for target in entries]
            self._final_states = np.array([*predecessors, pause])
            predecessors, pronunciation = (
                last_states[pronunciation : pronunciation + len(pronunciations)].tolist(),
                pronunciation + len(pronunciations),
            )
        self._final_states = self._final_states[self._final_states >= 0]
        self._arcs = np.concatenate([np.column_stack([inner, inner + 1]), arcs]).astype(np.int32)

    def align_frames(
        self,
        scores: Scores,
        units: NDArray[np.int32],
        self_loop_probs: NDArray[np.float32],
        emissions: Emissions,
        *,
        with_centres: bool,
    ) -> StateVisits | None:
        """Return the best path, or None. `units` has the unit of each row of `states`."""
        self_loop_scores, exit_scores = compute_transition_scores(self_loop_probs[units])
        builder = NetworkBuilder(_JUNCTION_COUNT, [_END])
        states = builder.add_states(units, IN_WORD | RECORD_STATE)
        builder.add_arcs(states, states, self_loop_scores)
        source, target = self._arcs.T
        is_centre = (self.states[target, POSITION] == CENTRE_STATE) & with_centres
        columns = np.where(is_centre, FIRST_CENTRE_COLUMN + self.states[target, PHONE], NONE)
        weights = np.where(source < 0, 0.0, exit_scores[np.maximum(source, 0)])
        builder.add_arcs(source + _JUNCTION_COUNT, states[target], weights, columns)
        builder.add_exits(states[self._final_states], _END, NONE, SKIPPED)
        graph = Graph(
            builder.build_arrays(_START)._replace(emissions=emissions),
            [],
            [],
            _EMPTY_LANGUAGE_MODEL,
        )
        for options in _SEARCH_ATTEMPTS:
            search = Search(graph, options)
            search.decode_frames(scores)
            if len(history := search.get_best_history()):
                return StateVisits(
                    history["label"] - _JUNCTION_COUNT,
                    history["end"] - 1,
                    history["acoustic_score"],
                )
        return None
