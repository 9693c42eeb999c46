"""Parakeet's encoder in onnxruntime, with 8-bit weights and a scale for each row of activations.

It has the same optimizations as kiku's: dead neurons are pruned, projected positions are
precomputed, batch norm is folded into the convolution, and a streaming step takes the cached keys,
values and convolution inputs of earlier frames.
"""

from pathlib import Path

import numpy as np

from benchmarks.memo import build_directory
from benchmarks.peers.downloads import download_checkpoint
from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.graph import GraphWriter
from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.neural.runtime import OnnxSession
from kiku.decoder.models.parakeet.files import DEFAULT_MODEL
from kiku.decoder.models.parakeet.network.ffn_pruning import find_live_units
from kiku.decoder.models.parakeet.network.weights import (
    FEED_FORWARD_1,
    FEED_FORWARD_2,
    POSITION_ORIGIN,
    Weights,
)

LAYER_COUNT, HEAD_COUNT = 24, 8
_HEAD_SIZE, _WIDTH, _CONVOLUTION_CONTEXT = 128, 1024, 4
_CACHE_OUTPUTS = [
    f"new_{kind}_{layer}"
    for layer in range(LAYER_COUNT)
    for kind in ("keys", "values", "convolution")
]


def to_int64(*values: int) -> np.ndarray:
    return np.array(values, np.int64)


def get_position_table(weights: Weights, layer: int, distances: np.ndarray) -> Floats:
    """Return the projected relative positions, shaped (heads, head size, distances)."""
    blocks, lanes = np.divmod(POSITION_ORIGIN + distances, 16)
    table = weights.encoder.positions.view(np.float16)[blocks, layer, :, :, lanes]
    return np.ascontiguousarray(table.transpose(1, 2, 0), np.float32)


def _add_product(graph: GraphWriter, value: str, matrix: Floats, zero_point: int = 128) -> str:
    matrix = matrix.reshape(len(matrix), -1).T
    bias = np.zeros(matrix.shape[1], np.float32)
    return graph.add_affine(graph.quantize_rows(value, zero_point), matrix, bias)


def _add_silu(graph: GraphWriter, value: str) -> str:
    return graph.add_op("Mul", value, graph.add_op("Sigmoid", value))


def _append_to_cache(graph: GraphWriter, name: str, value: str, axis: int) -> str:
    graph.add_output(f"new_{name}", value)
    return graph.add_op("Concat", graph.add_input(name), value, axis=axis)


def add_subsampling(graph: GraphWriter, mel: str, first_frame: str | np.ndarray) -> str:
    """Return the frames from index `first_frame` on. `mel` is shaped (1, 1, frames, bands)."""

    def add_convolution(value: str, layer: int, **attributes: object) -> str:
        name = f"encoder.subsampling.layers.{layer}"
        weights, bias = graph.checkpoint[f"{name}.weight"], graph.checkpoint[f"{name}.bias"]
        return graph.add_op("Conv", value, weights, bias, **attributes)

    strided = {"strides": [2, 2], "pads": [1, 1, 1, 1]}
    value = graph.add_op("Relu", add_convolution(mel, 0, **strided))
    for layer in (2, 5):
        value = add_convolution(value, layer, group=256, **strided)
        value = graph.add_op("Relu", add_convolution(value, layer + 1))
    value = graph.add_op(
        "Reshape", graph.add_op("Transpose", value, perm=[0, 2, 1, 3]), to_int64(-1, 4096)
    )
    value = graph.add_op("Slice", value, first_frame, to_int64(2**31), to_int64(0))
    return graph.add_linear(graph.quantize_rows(value, 1), "encoder.subsampling.linear")


def _add_feed_forward(graph: GraphWriter, hidden: str, name: str, module: str, norm: Floats) -> str:
    """`norm` is kiku's centered gain and bias of the module's layer norm."""
    expand, contract = (graph.checkpoint[f"{name}.{module}.linear{n}.weight"] for n in (1, 2))
    mean = graph.checkpoint[f"{name}.norm_{module}.bias"] - norm[1]
    active = find_live_units(expand.T, expand @ mean, norm[0])
    value = _add_product(
        graph, graph.add_layer_norm(hidden, f"{name}.norm_{module}"), expand[active]
    )
    value = _add_product(graph, _add_silu(graph, value), contract[:, active] * np.float32(0.5), 16)
    return graph.add_op("Add", hidden, value)


def _add_attention(
    graph: GraphWriter, hidden: str, layer: int, positions: str, distances: str, has_cache: bool
) -> str:
    name, scale = f"encoder.layers.{layer}.self_attn", _HEAD_SIZE**-0.5
    rows = graph.quantize_rows(
        graph.add_layer_norm(hidden, f"encoder.layers.{layer}.norm_self_att")
    )

    def project_heads(part: str, order: list[int], gain: float = 1.0) -> str:
        value = graph.add_linear(rows, f"{name}.{part}_proj", gain)
        value = graph.add_op("Reshape", value, to_int64(-1, HEAD_COUNT, _HEAD_SIZE))
        return graph.add_op("Transpose", value, perm=order)

    queries = project_heads("q", [1, 0, 2], scale)
    keys, values = project_heads("k", [1, 2, 0]), project_heads("v", [1, 0, 2])
    if has_cache:
        keys = _append_to_cache(graph, f"keys_{layer}", keys, 2)
        values = _append_to_cache(graph, f"values_{layer}", values, 1)
    content_queries, position_queries = (
        graph.add_op("Add", queries, graph.checkpoint[f"{name}.bias_{part}"][:, None] * scale)
        for part in "uv"
    )
    position_scores = graph.add_op("MatMul", position_queries, positions)
    position_scores = graph.add_op("GatherElements", position_scores, distances, axis=2)
    scores = graph.add_op("Add", graph.add_op("MatMul", content_queries, keys), position_scores)
    context = graph.add_op("MatMul", graph.add_op("Softmax", scores, axis=-1), values)
    context = graph.add_op("Transpose", context, perm=[1, 0, 2])
    context = graph.add_op("Reshape", context, to_int64(-1, _WIDTH))
    return graph.add_op(
        "Add", hidden, graph.add_linear(graph.quantize_rows(context), f"{name}.o_proj")
    )


def _add_convolution(graph: GraphWriter, hidden: str, layer: int, has_cache: bool) -> str:
    def get_tensor(part: str) -> Floats:
        return graph.checkpoint[f"encoder.layers.{layer}.conv.{part}"]

    value = graph.add_layer_norm(hidden, f"encoder.layers.{layer}.norm_conv")
    value = _add_product(graph, value, get_tensor("pointwise_conv1.weight"))
    signal, gate = (
        graph.add_op("Slice", value, to_int64(start), to_int64(start + _WIDTH), to_int64(1))
        for start in (0, _WIDTH)
    )
    value = graph.add_op("Mul", signal, graph.add_op("Sigmoid", gate))
    if has_cache:
        value = _append_to_cache(graph, f"convolution_{layer}", value, 0)
    value = graph.add_op("Reshape", graph.add_op("Transpose", value), to_int64(1, _WIDTH, 1, -1))
    gain = get_tensor("norm.weight") / np.sqrt(get_tensor("norm.running_var") + 1e-5)
    taps = (get_tensor("depthwise_conv.weight") * gain[:, None, None])[:, None]
    shift = get_tensor("norm.bias") - gain * get_tensor("norm.running_mean")
    pads = [0, 0 if has_cache else _CONVOLUTION_CONTEXT, 0, _CONVOLUTION_CONTEXT]
    value = graph.add_op("Conv", value, taps, shift, group=_WIDTH, pads=pads)
    value = graph.add_op("Transpose", graph.add_op("Reshape", value, to_int64(_WIDTH, -1)))
    value = _add_product(graph, _add_silu(graph, value), get_tensor("pointwise_conv2.weight"), 16)
    return graph.add_op("Add", hidden, value)


def add_conformer(
    graph: GraphWriter,
    weights: Weights,
    hidden: str,
    positions: list[str],
    distances: str,
    *,
    has_cache: bool,
) -> str:
    """Return the projected output frames.

    `positions` has a table for each layer, and `distances` (heads, queries, keys) indexes it.
    """
    for layer, norms in enumerate(weights.encoder.layers.norms):
        name = f"encoder.layers.{layer}"
        hidden = _add_feed_forward(graph, hidden, name, "feed_forward1", norms[FEED_FORWARD_1])
        hidden = _add_attention(graph, hidden, layer, positions[layer], distances, has_cache)
        hidden = _add_convolution(graph, hidden, layer, has_cache)
        hidden = _add_feed_forward(graph, hidden, name, "feed_forward2", norms[FEED_FORWARD_2])
        hidden = graph.add_layer_norm(hidden, f"{name}.norm_out")
    return graph.add_linear(graph.quantize_rows(hidden), "encoder_projector")


class OnnxEncoder:
    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        directory = build_directory("onnx-streaming-encoder", self._write_graph)
        self._session = OnnxSession(directory / "encoder.onnx")

    def _write_graph(self, directory: Path) -> None:
        checkpoint = Checkpoint(str(download_checkpoint(DEFAULT_MODEL)))
        graph = GraphWriter(directory / "encoder.onnx", checkpoint)
        hidden = add_subsampling(
            graph, graph.add_input("mel"), graph.add_input("first_frame", np.int64)
        )
        positions = [graph.add_input(f"positions_{layer}") for layer in range(LAYER_COUNT)]
        distances = graph.add_input("distances", np.int64)
        frames = add_conformer(graph, self._weights, hidden, positions, distances, has_cache=True)
        graph.add_output("frames", frames)
        graph.save_model()

    def prepare_inputs(
        self, mel: Floats, cache: list[Floats] | None = None
    ) -> dict[str, np.ndarray]:
        """Return the inputs of `run_encoder`, given the `cache` that an earlier call returned."""
        cached_count = cache[0].shape[2] if cache else 0
        frame_count = -(-len(mel) // 8) - bool(cache)
        key_count = cached_count + frame_count
        distances = np.arange(key_count) - np.arange(frame_count)[:, None] + frame_count - 1
        inputs = {
            "mel": mel[None, None],
            "first_frame": to_int64(bool(cache)),
            "distances": np.tile(distances, (HEAD_COUNT, 1, 1)),
        }
        empty_cache = [
            np.zeros((HEAD_COUNT, _HEAD_SIZE, 0), np.float32),
            np.zeros((HEAD_COUNT, 0, _HEAD_SIZE), np.float32),
            np.zeros((_CONVOLUTION_CONTEXT, _WIDTH), np.float32),
        ]
        offsets = np.arange(1 - key_count, frame_count)
        for layer in range(LAYER_COUNT):
            keys, values, convolution = cache[3 * layer : 3 * layer + 3] if cache else empty_cache
            inputs[f"positions_{layer}"] = get_position_table(self._weights, layer, offsets)
            inputs[f"keys_{layer}"], inputs[f"values_{layer}"] = keys, values
            inputs[f"convolution_{layer}"] = convolution[-_CONVOLUTION_CONTEXT:]
        return inputs

    def run_encoder(self, inputs: dict[str, np.ndarray]) -> tuple[Floats, list[Floats]]:
        """Return the output frames, and the cache for a later step."""
        frames, *cache = self._session.compute_outputs(["frames", *_CACHE_OUTPUTS], inputs)
        return frames, cache
