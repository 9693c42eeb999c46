"""The per-frame kernels of the Viterbi search. They allocate nothing and release the GIL."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.automaton import EMPTY_CONTEXT, Automaton, score_word
from kiku.decoder.search.viterbi.history import History, collect_garbage, write_label
from kiku.decoder.search.viterbi.mixtures import compute_emission_score
from kiku.decoder.search.viterbi.network import (
    FINAL_STATE,
    IN_WORD,
    NONE,
    RECORD_STATE,
    RECORD_UNIT,
    SKIPPED,
    UNKNOWN,
    Network,
)
from kiku.decoder.search.viterbi.tokens import Pool, clear_pool, insert_token, keep_best_tokens
from kiku.dsp.jit import compile_inline

PROGRESS = np.dtype([("active_count", "i8"), ("frame", "i8"), ("in_blank", "i8")])
CACHED_SCORE = np.dtype([("tick", "i8"), ("score", "f8")])
"""A cached score, valid while `Beam.clock` equals `tick`."""


class SearchParameters(NamedTuple):
    lm_weight: float
    beam_threshold: float
    blank_skip_threshold: float
    keep_nbest: bool


class Beam(NamedTuple):
    active: NDArray[Any]
    """The tokens that survived the last frame, best first."""
    junction_tokens: Pool
    """Tokens at junctions, between two frames."""
    next_tokens: Pool
    history: History
    junction_bounds: NDArray[Any]
    unit_scores: NDArray[Any]
    clock: NDArray[np.int64]
    progress: NDArray[Any]


@compile_inline
def _get_unit_score(network: Network, beam: Beam, unit: int, scores: NDArray[np.float32]) -> float:
    """Return the score of `unit`. A mixture is evaluated on demand, at most once per frame."""
    if unit < network.emissions.precomputed_count:
        return float(scores[unit])
    cached = beam.unit_scores[unit]
    if cached.tick != beam.clock[0]:
        cached.tick, cached.score = (
            beam.clock[0],
            compute_emission_score(network.emissions, unit, scores),
        )
    return float(cached.score)


@compile_inline
def _compute_arc_score(arc: Any, scores: NDArray[np.float32]) -> float:
    score = float(arc.weight)
    if arc.score_column != NONE:
        score += scores[arc.score_column]
    return float(score)


@compile_inline
def expand_in_word(
    network: Network,
    parameters: SearchParameters,
    beam: Beam,
    parent: Any,
    scores: NDArray[np.float32],
    only_unit: int,
) -> None:
    pool = beam.next_tokens
    pool_state = pool.state[0]
    state = network.states[parent.state]
    for arc_index in range(state.first_arc, state.end_arc):
        arc = network.arcs[arc_index]
        acoustic_score = _get_unit_score(network, beam, arc.unit, scores)
        score = parent.score + (acoustic_score + _compute_arc_score(arc, scores))
        rank = score + parameters.lm_weight * arc.lookahead
        if rank <= pool_state.threshold or (only_unit != NONE and arc.unit != only_unit):
            continue
        index = insert_token(pool, parent, arc.target, parent.context, parent.path, rank)
        if index < 0:
            continue
        pool_state.threshold = max(pool_state.threshold, rank - parameters.beam_threshold)
        token = pool.tokens[index]
        token.score = score
        token.acoustic_score += acoustic_score
        flags = network.states[arc.target].flags
        if flags & IN_WORD:
            token.end = beam.progress[0].frame + 1
            if token.start < 0:
                token.start = token.end - 1
        if flags & (RECORD_UNIT | RECORD_STATE) and arc.target != parent.state:
            token.label = arc.unit if flags & RECORD_UNIT else arc.target


@compile_inline
def cross_word_boundary(
    network: Network,
    model: Automaton,
    parameters: SearchParameters,
    beam: Beam,
    parent: Any,
    threshold: float,
) -> None:
    state = network.states[parent.state]
    for exit_index in range(state.first_exit, state.end_exit):
        word_end = network.exits[exit_index]
        score = parent.score + word_end.weight
        min_score = threshold - beam.junction_bounds[word_end.junction].score
        if score <= min_score:
            continue
        log_prob, context = 0.0, parent.context
        if word_end.lm_word == UNKNOWN:
            context = EMPTY_CONTEXT
        elif word_end.lm_word != SKIPPED:
            log_prob, context = score_word(model, context, word_end.lm_word)
            score += parameters.lm_weight * log_prob
            if not score > min_score:
                continue
        path = parent.path
        if parameters.keep_nbest and word_end.lm_word != SKIPPED:
            path = (path * 1_000_003 + word_end.label + 1) & 0x7FFFFFFF
        index = insert_token(beam.junction_tokens, parent, word_end.junction, context, path, score)
        if index >= 0:
            token = beam.junction_tokens.tokens[index]
            token.score, token.label, token.lm_log_prob = score, word_end.label, log_prob


@compile_inline
def _write_crossed_words(beam: Beam) -> None:
    for index in range(beam.junction_tokens.state[0].size):
        token = beam.junction_tokens.tokens[index]
        if token.label != NONE:
            write_label(beam.history, token, 0)
        token.start, token.acoustic_score = -1, 0.0


@compile_inline
def _compute_junction_bounds(
    network: Network, parameters: SearchParameters, beam: Beam, scores: NDArray[np.float32]
) -> None:
    """Compute the maximum score gain from each reachable junction, to skip trigram lookups."""
    bounded_count = 0
    for index in range(beam.progress[0].active_count):
        state = network.states[beam.active[index].state]
        for exit_index in range(state.first_exit, state.end_exit):
            junction = network.states[network.exits[exit_index].junction]
            cached = beam.junction_bounds[network.exits[exit_index].junction]
            if cached.tick == beam.clock[0]:
                continue
            cached.tick, cached.score = beam.clock[0], -np.inf
            for arc_index in range(junction.first_arc, junction.end_arc):
                arc = network.arcs[arc_index]
                gain = _get_unit_score(network, beam, arc.unit, scores) + _compute_arc_score(
                    arc, scores
                )
                cached.score = max(cached.score, gain + parameters.lm_weight * arc.lookahead)
            bounded_count += 1
            if bounded_count == network.junction_count:
                return


@compile_inline
def prune_tokens(beam: Beam) -> None:
    active = beam.active
    count = keep_best_tokens(beam.next_tokens, len(active) - 1, active)
    best_index = 0
    for index in range(count):
        if active[index].label != NONE:
            write_label(beam.history, active[index], 1)
        if active[index].rank > active[best_index].rank:
            best_index = index
    # Expanding the best token first raises the next frame's pruning threshold early.
    spare_index = len(active) - 1
    active[spare_index] = active[best_index]
    active[best_index] = active[0]
    active[0] = active[spare_index]
    beam.progress[0].active_count = count


@compile_inline
def _is_blank_only(
    network: Network, parameters: SearchParameters, scores: NDArray[np.float32]
) -> bool:
    if network.blank_unit == NONE:
        return False
    limit = scores[network.blank_unit] - parameters.blank_skip_threshold
    for unit in range(len(scores)):
        if unit != network.blank_unit and scores[unit] >= limit:
            return False
    return True


@compile_inline
def _search_frame(
    network: Network,
    model: Automaton,
    parameters: SearchParameters,
    beam: Beam,
    scores: NDArray[np.float32],
    only_unit: int,
) -> None:
    active_count = beam.progress[0].active_count
    beam.clock[0] += 1
    clear_pool(beam.next_tokens)
    for index in range(active_count):
        expand_in_word(network, parameters, beam, beam.active[index], scores, only_unit)
    if only_unit == NONE:
        clear_pool(beam.junction_tokens)
        _compute_junction_bounds(network, parameters, beam, scores)
        threshold = beam.next_tokens.state[0].threshold
        for index in range(active_count):
            cross_word_boundary(network, model, parameters, beam, beam.active[index], threshold)
        _write_crossed_words(beam)
        for index in range(beam.junction_tokens.state[0].size):
            expand_in_word(
                network, parameters, beam, beam.junction_tokens.tokens[index], scores, NONE
            )
    prune_tokens(beam)


@compile_inline
def reserve_history(beam: Beam) -> bool:
    """Return whether the history has capacity for one more frame, collecting garbage if needed."""
    history = beam.history
    required_capacity = len(beam.junction_tokens.tokens) + len(beam.active)
    if history.size[0] + required_capacity <= len(history.links):
        return True
    collect_garbage(history, beam.active, beam.progress[0].active_count)
    return bool(history.size[0] + required_capacity <= len(history.links) // 2)


@compile_inline
def search_frames(
    network: Network,
    model: Automaton,
    parameters: SearchParameters,
    beam: Beam,
    scores: NDArray[np.float32],
) -> int:
    """Return the number of frames searched, which is below `len(scores)` if the history is full."""
    progress = beam.progress[0]
    for index in range(len(scores)):
        is_blank = _is_blank_only(network, parameters, scores[index])
        # After one blank-only frame every token is in a blank state, so a second can be skipped.
        if not (is_blank and progress.in_blank):
            if not reserve_history(beam):
                return index
            only_unit = network.blank_unit if is_blank else NONE
            _search_frame(network, model, parameters, beam, scores[index], only_unit)
        progress.in_blank = is_blank
        progress.frame += 1
    return len(scores)


@compile_inline
def finalize_tokens(
    network: Network,
    model: Automaton,
    parameters: SearchParameters,
    beam: Beam,
    token_count: int,
    end_word: int,
) -> None:
    """Fill `beam.next_tokens` with the utterance endings of the first `token_count` tokens."""
    clear_pool(beam.junction_tokens)
    clear_pool(beam.next_tokens)
    for junction in range(network.junction_count):
        beam.junction_bounds[junction].score = 0.0
    for index in range(token_count):
        cross_word_boundary(network, model, parameters, beam, beam.active[index], -np.inf)
    _write_crossed_words(beam)
    for index in range(token_count + beam.junction_tokens.state[0].size):
        token = (
            beam.active[index]
            if index < token_count
            else beam.junction_tokens.tokens[index - token_count]
        )
        if network.states[token.state].flags & FINAL_STATE:
            score = token.score
            if end_word != NONE:
                score += parameters.lm_weight * score_word(model, token.context, end_word)[0]
            insert_token(beam.next_tokens, token, 0, token.context, token.path, score)
