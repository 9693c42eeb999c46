"""Plain greedy decoding of Parakeet, by the same rule as in transformers."""

from collections.abc import Callable
from functools import cache

import numpy as np

from benchmarks.peers.windows import split_into_windows
from kiku.decoder.models.neural.int8 import (
    Floats,
    PackedMatrix,
    create_product_scratch,
    multiply_rows,
)
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.network.weights import Weights
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.mel import compute_log_mel, normalize_features
from kiku.dsp.resampling import Samples

_MAX_STEPS_PER_FRAME = 10  # on average; a token of duration 0 could repeat indefinitely


def _multiply_row(row: Floats, matrix: PackedMatrix) -> Floats:
    out = np.empty((1, len(matrix.bias)), np.float32)
    multiply_rows(row[None], matrix, out, create_product_scratch(1, len(row)))
    return np.asarray(out[0])


def _create_predictor(weights: Weights) -> Callable[[int], Floats]:
    """Return a stateful function from each token in turn to the predictor's output."""
    decoder = weights.decoder
    hidden, cells = np.zeros((2, 2, decoder.embedding.shape[1]), np.float32)

    def advance_state(token: int) -> Floats:
        layer_input = decoder.embedding[token]
        for layer, matrix in enumerate((decoder.lstm_1, decoder.lstm_2)):
            gates = _multiply_row(np.concatenate([layer_input, hidden[layer]]), matrix).reshape(
                4, -1
            )
            input_gate, forget_gate, _, output_gate = 0.5 + 0.5 * np.tanh(gates / 2)
            cells[layer] = forget_gate * cells[layer] + input_gate * np.tanh(gates[2])
            layer_input = hidden[layer] = output_gate * np.tanh(cells[layer])
        return _multiply_row(layer_input, decoder.projection)

    return advance_state


def decode_greedy_tokens(weights: Weights, frames: Floats) -> list[int]:
    """Return the token IDs for the encoder's `frames`."""
    blank, predict = len(weights.pieces), _create_predictor(weights)
    predicted, frame, tokens = predict(blank), 0, []
    for _ in range(_MAX_STEPS_PER_FRAME * len(frames)):
        if frame >= len(frames):
            break
        scores = _multiply_row(np.maximum(frames[frame] + predicted, 0), weights.decoder.head)
        token = int(scores[: blank + 1].argmax())
        duration = weights.durations[scores[blank + 1 :][: len(weights.durations)].argmax()]
        if token == blank:
            frame += max(duration, 1)
        else:
            tokens.append(token)
            predicted, frame = predict(token), frame + duration
    return tokens


def decode_greedy_text(weights: Weights, frames: Floats) -> str:
    token_texts = (weights.pieces[token] for token in decode_greedy_tokens(weights, frames))
    text = "".join(token for token in token_texts if not (token[0] == "<" and token[-1] == ">"))
    return text.replace("▁", " ").strip()


@cache
def _get_weights() -> Weights:
    return load_weights()


def transcribe_window(samples: Samples) -> str:
    """Return the text of one 16 kHz utterance of up to a minute."""
    weights = _get_weights()
    return decode_greedy_text(
        weights, Encoder(weights).encode_utterance(normalize_features(compute_log_mel(samples)))
    )


def transcribe_recording(samples: Samples) -> str:
    return " ".join(map(transcribe_window, split_into_windows(samples)))
