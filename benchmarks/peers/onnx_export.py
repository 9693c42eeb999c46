"""Exports NVIDIA's safetensors checkpoint to the 8-bit ONNX files that onnx-asr loads.

The inputs and outputs have the names of NeMo's export, for a batch of one. NeMo's own exporter
needs the `.nemo` archive.
"""

import json
from pathlib import Path

import numpy as np
import onnx

from benchmarks.peers.downloads import download_checkpoint
from benchmarks.peers.onnx_encoder import (
    HEAD_COUNT,
    LAYER_COUNT,
    add_conformer,
    add_subsampling,
    get_position_table,
    to_int64,
)
from benchmarks.peers.windows import MAX_UNSPLIT_S
from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.graph import GraphWriter
from kiku.decoder.models.parakeet.files import DEFAULT_MODEL
from kiku.decoder.models.parakeet.network.weights import Weights
from kiku.decoder.models.parakeet.weight_loading import load_weights

_MAX_FRAME_COUNT = round(MAX_UNSPLIT_S / 0.08) + 1
_LSTM_LAYER_COUNT, _LSTM_WIDTH = 2, 640


def _write_encoder(graph: GraphWriter, weights: Weights) -> None:
    mel = graph.add_op("Transpose", graph.add_input("audio_signal"), perm=[0, 2, 1])
    mel = graph.add_op("Slice", mel, to_int64(0), graph.add_input("length", np.int64), to_int64(1))
    hidden = add_subsampling(graph, graph.add_op("Unsqueeze", mel, to_int64(0)), to_int64(0))
    frame_count = graph.add_op("Shape", hidden, end=1)
    start = graph.add_op("Sub", to_int64(_MAX_FRAME_COUNT), frame_count)
    end = graph.add_op("Add", to_int64(_MAX_FRAME_COUNT - 1), frame_count)
    offsets = np.arange(1 - _MAX_FRAME_COUNT, _MAX_FRAME_COUNT)
    positions = [
        graph.add_op("Slice", get_position_table(weights, layer, offsets), start, end, to_int64(2))
        for layer in range(LAYER_COUNT)
    ]
    keys = graph.add_op("Range", np.int64(0), graph.add_op("Squeeze", frame_count), np.int64(1))
    distances = graph.add_op("Sub", keys, graph.add_op("Unsqueeze", keys, to_int64(1)))
    distances = graph.add_op("Add", distances, graph.add_op("Sub", frame_count, to_int64(1)))
    distances = graph.add_op("Expand", distances, to_int64(HEAD_COUNT, 1, 1))
    frames = add_conformer(graph, weights, hidden, positions, distances, has_cache=False)
    graph.add_output(
        "outputs", graph.add_op("Unsqueeze", graph.add_op("Transpose", frames), to_int64(0))
    )
    graph.add_output("encoded_lengths", frame_count, np.int64)
    graph.save_model()


def _add_lstm_layer(graph: GraphWriter, layer: int, value: str) -> tuple[str, str]:
    """Return the new hidden and cell states, each shaped (1, width)."""
    hidden, cell = (graph.add_op("Gather", f"input_states_{n}", np.int64(layer)) for n in (1, 2))
    matrices, biases = (
        [graph.checkpoint[f"decoder.lstm.{kind}_{part}_l{layer}"] for part in ("ih", "hh")]
        for kind in ("weight", "bias")
    )
    rows = graph.quantize_rows(graph.add_op("Concat", value, hidden, axis=1))
    gates = graph.add_affine(rows, np.hstack(matrices).T, biases[0] + biases[1])
    input_gate, forget_gate, candidate, output_gate = (
        graph.add_op(
            activation,
            graph.add_op(
                "Slice", gates, to_int64(start), to_int64(start + _LSTM_WIDTH), to_int64(1)
            ),
        )
        for activation, start in zip(
            ("Sigmoid", "Sigmoid", "Tanh", "Sigmoid"), _LSTM_WIDTH * np.arange(4), strict=True
        )
    )
    retained, added = (
        graph.add_op("Mul", forget_gate, cell),
        graph.add_op("Mul", input_gate, candidate),
    )
    cell = graph.add_op("Add", retained, added)
    return graph.add_op("Mul", output_gate, graph.add_op("Tanh", cell)), cell


def _write_decoder_joint(path: Path, checkpoint: Checkpoint) -> None:
    graph = GraphWriter(path, checkpoint)
    state_names = [graph.add_input(f"input_states_{n}") for n in (1, 2)]
    graph.add_input("target_length", np.int32)
    token = graph.add_op("Reshape", graph.add_input("targets", np.int32), to_int64(1))
    value, states = graph.add_op("Gather", checkpoint["decoder.embedding.weight"], token), []
    for layer in range(_LSTM_LAYER_COUNT):
        value, cell = _add_lstm_layer(graph, layer, value)
        states.append([graph.add_op("Unsqueeze", each, to_int64(0)) for each in (value, cell)])
    prediction = graph.add_linear(graph.quantize_rows(value), "decoder.decoder_projector")
    frame = graph.add_op("Reshape", graph.add_input("encoder_outputs"), to_int64(1, -1))
    joint = graph.add_op("Relu", graph.add_op("Add", frame, prediction))
    graph.add_output("outputs", graph.add_linear(graph.quantize_rows(joint, 1), "joint.head"))
    for n, layers in enumerate(zip(*states, strict=True), 1):
        graph.add_output(f"output_states_{n}", graph.add_op("Concat", *layers, axis=0))
    graph.save_model()

    # onnx-asr reads the size of the states from their declared shapes.
    model = onnx.load(path, load_external_data=False)
    for graph_input in model.graph.input:
        if graph_input.name in state_names:
            for size in (_LSTM_LAYER_COUNT, 1, _LSTM_WIDTH):
                graph_input.type.tensor_type.shape.dim.add(dim_value=size)
    onnx.save(model, path)


def export_parakeet(directory: Path) -> None:
    checkpoint, weights = Checkpoint(str(download_checkpoint(DEFAULT_MODEL))), load_weights()
    _write_encoder(GraphWriter(directory / "encoder-model.onnx", checkpoint), weights)
    _write_decoder_joint(directory / "decoder_joint-model.onnx", checkpoint)
    lines = (f"{token} {index}\n" for index, token in enumerate([*weights.pieces, "<blk>"]))
    (directory / "vocab.txt").write_text("".join(lines))
    config = {"model_type": "nemo-conformer-tdt", "features_size": 128, "subsampling_factor": 8}
    (directory / "config.json").write_text(json.dumps(config))
