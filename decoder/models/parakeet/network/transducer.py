"""The predictor and the joint network, compiled into one loop with the search."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import (
    Floats,
    ProductScratch,
    create_product_scratch,
    multiply_rows,
)
from kiku.decoder.models.neural.simd import (
    LANES,
    apply_gate,
    broadcast_scalar,
    compute_exp,
    load_vector,
    reduce_max,
    reduce_sum,
    select_max,
    store_vector,
)
from kiku.decoder.models.parakeet.network.predictor_cache import (
    PredictorCache,
    create_predictor_cache,
    load_state,
    store_state,
)
from kiku.decoder.models.parakeet.network.weights import DecoderWeights
from kiku.decoder.search.transducer.beam import (
    PREDICTION,
    Beam,
    activate_hypotheses,
    expand_hypothesis,
)
from kiku.decoder.search.transducer.scorers import Scorers
from kiku.dsp.jit import compile_inline, compile_kernel

# A state is five vectors: each LSTM layer's output and cell, then the projection for the joint
# network.
_STATE_VECTOR_COUNT, _PROJECTION_INDEX = 5, 4
_PROMPT_CACHE_SIZE, _STATE_CACHE_SIZE = 32, 512


class _Scratch(NamedTuple):
    rows: Floats
    out: Floats
    product: ProductScratch


class ParakeetTransducer:
    """Thread-safe."""

    def __init__(self, weights: DecoderWeights, duration_count: int) -> None:
        self._weights = weights
        self.duration_count = duration_count
        self._get_cached_state = functools.lru_cache(_PROMPT_CACHE_SIZE)(self._predict_state)
        self._cache = create_predictor_cache(
            _STATE_CACHE_SIZE, _STATE_VECTOR_COUNT * weights.embedding.shape[1]
        )

    def compute_state(self, tokens: Sequence[int]) -> Floats:
        return self._get_cached_state(tuple(tokens))

    def advance_beam(self, beam: Beam, scorers: Scorers, frames: Floats) -> None:
        frames = np.ascontiguousarray(frames, np.float32)
        _search_frames(
            self._weights,
            self._cache,
            beam,
            scorers,
            frames,
            self._create_scratch(len(beam.active)),
        )

    def _predict_state(self, tokens: tuple[int, ...]) -> Floats:
        symbol_count, width = self._weights.embedding.shape
        states, scratch = (
            np.zeros((1, _STATE_VECTOR_COUNT * width), np.float32),
            self._create_scratch(1),
        )
        for token in (symbol_count - 1, *tokens):
            _run_predictor(self._weights, states, np.array([(0, 0, token)], PREDICTION), scratch)
        return np.asarray(states[0])

    def _create_scratch(self, row_count: int) -> _Scratch:
        weights, width = self._weights, self._weights.embedding.shape[1]
        output_count = max(len(weights.head.bias), len(weights.lstm_1.bias))
        return _Scratch(
            np.empty((row_count, 2 * width), np.float32),
            np.empty((row_count, output_count), np.float32),
            create_product_scratch(row_count, 2 * width),
        )


@compile_inline
def _copy_floats(source: Floats, start: int, target: Floats, index: int, count: int) -> None:
    for lane in range(0, count, LANES):
        store_vector(target, index + lane, load_vector(source, start + lane))


@compile_kernel
def _run_predictor(
    weights: DecoderWeights, states: Floats, new: NDArray[Any], scratch: _Scratch
) -> None:
    width, rows = weights.embedding.shape[1], scratch.rows[: len(new)]
    one, two = broadcast_scalar(1.0), broadcast_scalar(2.0)
    for row in range(len(new)):
        _copy_floats(weights.embedding[new[row].token], 0, rows[row], 0, width)
    for layer in range(2):
        output, cell = 2 * layer * width, (2 * layer + 1) * width
        for row in range(len(new)):
            _copy_floats(states[new[row].from_slot], output, rows[row], width, width)
        multiply_rows(
            rows, weights.lstm_2 if layer else weights.lstm_1, scratch.out, scratch.product
        )
        for row in range(len(new)):
            gates, before, after = (
                scratch.out[row],
                states[new[row].from_slot],
                states[new[row].slot],
            )
            for index in range(0, width, LANES):  # tanh x = 2 sigmoid 2x - 1
                added = apply_gate(two, two * load_vector(gates, 2 * width + index)) - one
                kept = apply_gate(
                    load_vector(before, cell + index), load_vector(gates, width + index)
                )
                new_cell = kept + apply_gate(added, load_vector(gates, index))
                result = apply_gate(
                    apply_gate(two, two * new_cell) - one, load_vector(gates, 3 * width + index)
                )
                store_vector(after, cell + index, new_cell)
                store_vector(after, output + index, result)
                store_vector(rows[row], index, result)
    multiply_rows(rows, weights.projection, scratch.out, scratch.product)
    for row in range(len(new)):
        _copy_floats(scratch.out[row], 0, states[new[row].slot], _PROJECTION_INDEX * width, width)


@compile_inline
def _fill_new_slots(
    weights: DecoderWeights, cache: PredictorCache, beam: Beam, scratch: _Scratch
) -> None:
    miss_count = 0
    for new in beam.predictions[: beam.cursor[0].prediction_count]:
        if not load_state(cache, beam.slots[new.slot].text_hash, beam.states[new.slot]):
            beam.predictions[miss_count] = new
            miss_count += 1
    if miss_count:
        _run_predictor(weights, beam.states, beam.predictions[:miss_count], scratch)
    for new in beam.predictions[:miss_count]:
        store_state(cache, beam.slots[new.slot].text_hash, beam.states[new.slot])


@compile_kernel
def _apply_log_softmax(values: Floats) -> None:
    vector_end = len(values) - len(values) % LANES
    maxima, sums = broadcast_scalar(values[0]), broadcast_scalar(0.0)
    for index in range(0, vector_end, LANES):
        maxima = select_max(maxima, load_vector(values, index))
    max_value = reduce_max(maxima)
    for index in range(vector_end, len(values)):
        max_value = max(max_value, values[index])
    for index in range(0, vector_end, LANES):
        sums = sums + compute_exp(load_vector(values, index) - broadcast_scalar(max_value))
    mass = reduce_sum(sums)
    for index in range(vector_end, len(values)):
        mass += np.exp(values[index] - max_value)
    shift = max_value + np.log(mass)
    for index in range(len(values)):
        values[index] -= shift


@compile_kernel
def _search_frames(
    weights: DecoderWeights,
    cache: PredictorCache,
    beam: Beam,
    scorers: Scorers,
    frames: Floats,
    scratch: _Scratch,
) -> None:
    (symbol_count, width), cursor = weights.embedding.shape, beam.cursor[0]
    first = cursor.frame
    while cursor.frame < first + len(frames):
        activate_hypotheses(beam, scorers)
        if cursor.active_count == 0:
            continue
        _fill_new_slots(weights, cache, beam, scratch)
        frame, rows = frames[cursor.frame - first], scratch.rows[: cursor.active_count]
        for row in range(len(rows)):
            state = beam.states[beam.active[row].slot]
            for index in range(0, width, LANES):
                joined = load_vector(frame, index) + load_vector(
                    state, _PROJECTION_INDEX * width + index
                )
                store_vector(rows[row], index, select_max(joined, broadcast_scalar(0.0)))
        multiply_rows(rows, weights.head, scratch.out, scratch.product)
        for row in range(len(rows)):
            token_log_probs = scratch.out[row][:symbol_count]
            duration_log_probs = scratch.out[row][symbol_count : symbol_count + len(beam.counts)]
            _apply_log_softmax(token_log_probs)
            _apply_log_softmax(duration_log_probs)
            expand_hypothesis(beam, scorers, row, token_log_probs, duration_log_probs)
