"""Turns a ParakeetForTDT checkpoint into packed 8-bit weights."""

import functools
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from kiku.decoder.errors import ModelError
from kiku.decoder.models.neural.calibration_audio import read_calibration_clips
from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.gemm_microkernels import HALF_COLUMNS
from kiku.decoder.models.neural.hadamard import transform_weights
from kiku.decoder.models.neural.int8 import Floats, PackedMatrix, pack_matrix
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.network.ffn_pruning import FeedForwardMatrices, prune_dead_units
from kiku.decoder.models.parakeet.network.weights import (
    POSITION_ORIGIN,
    DecoderWeights,
    EncoderWeights,
    Halves,
    LayerWeights,
    SubsamplingWeights,
    Weights,
    iter_named_arrays,
)
from kiku.dsp.mel import compute_log_mel, normalize_features

_BATCH_NORM_EPSILON = 1e-5
_DOWNLOAD_BYTES, _CONVERTED_BYTES = 2_510_000_000, 720_000_000
_NORMS = ("feed_forward1", "self_att", "conv", "feed_forward2", "out")
_EXPECTED_CONFIG = {
    "attention_bias": False,
    "convolution_bias": False,
    "hidden_act": "silu",
    "num_mel_bins": 128,
    "scale_input": False,
    "subsampling_conv_kernel_size": 3,
    "subsampling_conv_stride": 2,
    "subsampling_factor": 8,
}


def convert_parakeet(name: str) -> Weights:
    checkpoint = Checkpoint(name)
    checkpoint.require_space(_DOWNLOAD_BYTES, _CONVERTED_BYTES)
    config = checkpoint.read_json("config.json")
    shape = config.get("encoder_config", {})
    if config.get("model_type") != "parakeet_tdt" or config.get("num_decoder_layers") != 2:
        raise ModelError(f"{name}: not a Parakeet TDT model with two predictor layers")
    for key, value in _EXPECTED_CONFIG.items():
        if shape.get(key) != value:
            raise ModelError(f"{name}: kiku needs {key} = {json.dumps(value)} in config.json")
    try:
        layer_count, durations = shape["num_hidden_layers"], config["durations"]
        token_ids = checkpoint.read_json("tokenizer.json")["model"]["vocab"]
    except KeyError as error:
        raise ModelError(f"{name}: config.json or tokenizer.json lacks the key {error}") from None
    # So that its progress bar ends before the next one starts.
    checkpoint.require_file("model.safetensors")
    layers = checkpoint.track_progress("layers", range(layer_count))
    positions = [_compute_positions(checkpoint, layer) for layer in range(layer_count)]
    encoder = EncoderWeights(
        _convert_subsampling(checkpoint),
        _stack_arrays((_convert_layer(checkpoint, layer) for layer in layers), layer_count),
        np.ascontiguousarray(np.stack(positions, axis=1)),
        _convert_linear(checkpoint, "encoder_projector"),
    )
    del positions
    vocabulary = sorted(token_ids, key=token_ids.get)
    weights = Weights(encoder, _convert_decoder(checkpoint), vocabulary, durations)
    # This needs all units, and its means identify the dead ones.
    _center_norms(checkpoint, weights)
    prune_dead_units(encoder.layers, functools.partial(_read_feed_forward, checkpoint))
    return weights


def _center_norms(checkpoint: Checkpoint, weights: Weights) -> None:
    """Fold each layer norm's mean output, on synthetic speech, into the next product's bias.

    Some channels hold large constants, which would use most of the 256 quantization levels.
    """
    layers = weights.encoder.layers
    summing = layers._replace(norms=np.pad(layers.norms, ((0, 0), (0, 0), (0, 1), (0, 0))))
    encoder = Encoder(weights._replace(encoder=weights.encoder._replace(layers=summing)))
    clips = checkpoint.track_progress("calibration", list(read_calibration_clips()))
    frame_count = sum(
        len(encoder.encode_utterance(normalize_features(compute_log_mel(clip)))) for clip in clips
    )
    matrices = (layers.expand_1, layers.query_key_value, layers.convolution_in, layers.expand_2)
    for layer in range(len(layers.norms)):
        for norm, exact in enumerate(_read_matrices_after_norms(checkpoint, layer)):
            mean = summing.norms[layer, norm, 2] / frame_count
            layers.norms[layer, norm, 1] -= mean
            matrices[norm].bias[layer] += np.einsum("i,io->o", mean, exact)


def _stack_arrays(parts: Iterable[Any], count: int) -> Any:
    """Stack `count` equally shaped tuples of arrays, holding only one of them at a time."""
    stack = None
    for index, part in enumerate(parts):
        stack = stack or _allocate_stack(part, count)
        for (_, target), (_, array) in zip(
            iter_named_arrays("", stack), iter_named_arrays("", part), strict=True
        ):
            target[index] = array
    return stack


def _allocate_stack(part: Any, count: int) -> Any:
    if isinstance(part, np.ndarray):
        return np.empty((count, *part.shape), part.dtype)
    return type(part)(*(_allocate_stack(field, count) for field in part))


def _read_matrix(checkpoint: Checkpoint, name: str) -> Floats:
    """Return the weights of a linear layer or a pointwise convolution, shaped (inputs, outputs)."""
    weights = checkpoint[f"{name}.weight"]
    return weights.reshape(len(weights), -1).T


def _convert_linear(checkpoint: Checkpoint, name: str) -> PackedMatrix:
    return pack_matrix(_read_matrix(checkpoint, name), checkpoint[f"{name}.bias"])


def _join_filter_and_bias(weights: Floats, bias: Floats) -> Floats:
    return np.vstack([weights.reshape(len(weights), -1).T, bias])


def _convert_subsampling(checkpoint: Checkpoint) -> SubsamplingWeights:
    name = "encoder.subsampling"
    filters = [
        _join_filter_and_bias(
            checkpoint[f"{name}.layers.{index}.weight"], checkpoint[f"{name}.layers.{index}.bias"]
        )
        for index in (0, 2, 5)
    ]
    pointwise = [
        pack_matrix(transform_weights(_read_matrix(checkpoint, layer)), checkpoint[f"{layer}.bias"])
        for layer in (f"{name}.layers.3", f"{name}.layers.6")
    ]
    linear = checkpoint[f"{name}.linear.weight"]
    by_band = linear.reshape(len(linear), filters[0].shape[1], -1).transpose(0, 2, 1)
    return SubsamplingWeights(
        np.ascontiguousarray(np.stack(filters)),
        _stack_arrays(pointwise, len(pointwise)),
        pack_matrix(by_band.reshape(linear.shape).T, checkpoint[f"{name}.linear.bias"]),
    )


def _read_matrices_after_norms(checkpoint: Checkpoint, layer: int) -> list[Floats]:
    """Return the matrices that follow the layer's first four norms."""
    name = f"encoder.layers.{layer}"
    query, key, value = (
        _read_matrix(checkpoint, f"{name}.self_attn.{part}_proj") for part in "qkv"
    )
    scale = checkpoint[f"{name}.self_attn.bias_u"].shape[1] ** -0.5
    return [
        _read_matrix(checkpoint, f"{name}.feed_forward1.linear1"),
        np.vstack([query.T * scale, key.T, value.T]).T,
        _read_matrix(checkpoint, f"{name}.conv.pointwise_conv1"),
        _read_matrix(checkpoint, f"{name}.feed_forward2.linear1"),
    ]


def _read_contraction(checkpoint: Checkpoint, layer: int, module_number: int) -> Floats:
    name = f"encoder.layers.{layer}.feed_forward{module_number}.linear2"
    return _read_matrix(checkpoint, name) * np.float32(0.5)


def _read_feed_forward(
    checkpoint: Checkpoint, layer: int, module_number: int
) -> FeedForwardMatrices:
    expansion = _read_matrix(
        checkpoint, f"encoder.layers.{layer}.feed_forward{module_number}.linear1"
    )
    return expansion, _read_contraction(checkpoint, layer, module_number)


def _convert_layer(checkpoint: Checkpoint, layer: int) -> LayerWeights:
    def read_tensor(part: str) -> Floats:
        return checkpoint[f"encoder.layers.{layer}.{part}"]

    def read_matrix(part: str) -> Floats:
        return _read_matrix(checkpoint, f"encoder.layers.{layer}.{part}")

    expand_1, query_key_value, convolution_in, expand_2 = _read_matrices_after_norms(
        checkpoint, layer
    )
    key_bias, position_bias = read_tensor("self_attn.bias_u"), read_tensor("self_attn.bias_v")
    scale = key_bias.shape[1] ** -0.5
    deviation = np.sqrt(read_tensor("conv.norm.running_var") + _BATCH_NORM_EPSILON)
    gain = np.asarray(read_tensor("conv.norm.weight") / deviation, np.float32)
    shift = read_tensor("conv.norm.bias") - gain * read_tensor("conv.norm.running_mean")
    return LayerWeights(
        np.array(
            [[read_tensor(f"norm_{n}.weight"), read_tensor(f"norm_{n}.bias")] for n in _NORMS]
        ),
        pack_matrix(expand_1),
        pack_matrix(transform_weights(_read_contraction(checkpoint, layer, 1))),
        pack_matrix(query_key_value, np.pad(key_bias.ravel() * scale, (0, 2 * key_bias.size))),
        (position_bias - key_bias).ravel() * scale,
        pack_matrix(read_matrix("self_attn.o_proj")),
        pack_matrix(convolution_in),
        _join_filter_and_bias(
            read_tensor("conv.depthwise_conv.weight") * gain[:, None, None], shift
        ),
        pack_matrix(read_matrix("conv.pointwise_conv2")),
        pack_matrix(expand_2),
        pack_matrix(transform_weights(_read_contraction(checkpoint, layer, 2))),
    )


def _compute_positions(checkpoint: Checkpoint, layer: int) -> Halves:
    name = f"encoder.layers.{layer}.self_attn"
    head_count, head_size = checkpoint[f"{name}.bias_u"].shape
    width = head_count * head_size
    distances = POSITION_ORIGIN - np.arange(2 * POSITION_ORIGIN + 2 * HALF_COLUMNS)
    angles = np.outer(distances, 10000.0 ** (-np.arange(0, width, 2) / width))
    sinusoids = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(-1, width)
    projected = sinusoids.astype(np.float32) @ checkpoint[f"{name}.relative_k_proj.weight"].T
    blocks = projected.astype(np.float16).reshape(-1, HALF_COLUMNS, head_count, head_size)
    halves: Halves = blocks.transpose(0, 2, 3, 1).view(np.uint16)
    return halves


def _convert_decoder(checkpoint: Checkpoint) -> DecoderWeights:
    def convert_lstm(layer: int) -> PackedMatrix:
        weights = [checkpoint[f"decoder.lstm.weight_{part}_l{layer}"] for part in ("ih", "hh")]
        biases = [checkpoint[f"decoder.lstm.bias_{part}_l{layer}"] for part in ("ih", "hh")]
        return pack_matrix(np.hstack(weights).T, biases[0] + biases[1])

    return DecoderWeights(
        checkpoint["decoder.embedding.weight"],
        convert_lstm(0),
        convert_lstm(1),
        _convert_linear(checkpoint, "decoder.decoder_projector"),
        _convert_linear(checkpoint, "joint.head"),
    )
