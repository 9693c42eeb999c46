"""Converts a Whisper checkpoint to two 8-bit ONNX graphs that accept any window length."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.cache import save_arrays
from kiku.decoder.models.neural.calibration import write_calibrated_graph
from kiku.decoder.models.neural.calibration_audio import read_calibration_clips
from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.graph import GraphWriter
from kiku.decoder.models.neural.quantization import Matrix
from kiku.decoder.models.neural.runtime import MASKED, AttentionCache, OnnxSession, TransformerShape
from kiku.decoder.models.neural.transformer import (
    KeyValues,
    add_attention,
    add_cached_self_attention,
    add_feed_forward,
    project_key_values,
)
from kiku.decoder.models.whisper.cache_path import WhisperVariant
from kiku.decoder.models.whisper.vocabulary import Vocabulary
from kiku.dsp.mel import compute_whisper_log_mel

_CALIBRATION_TEXT = (
    " She sells fresh juice by the shore, though few buy it. Would you rather..."
    " Just pack my box with 5 dozen yellow jugs. How much noise can a small child make?"
    "明日は雨が降るそうです。我们下午三点见面。 오늘 날씨가 좋네요. أين المحطة؟ यह किताब नई है।"
)
_CALIBRATION_CLIPS = 5


def convert_whisper(variant: WhisperVariant, directory: Path) -> None:
    checkpoint = Checkpoint(variant.name)
    checkpoint.require_space(variant.download_bytes, variant.converted_bytes)
    config = checkpoint.read_json("config.json")
    shape = TransformerShape(
        config["decoder_layers"], config["decoder_attention_heads"], config["d_model"]
    )
    shutil.copyfile(checkpoint.require_file("tokenizer.json"), directory / "tokenizer.json")
    embeddings = checkpoint["model.decoder.embed_tokens.weight"]
    save_arrays(directory, {"embeddings": embeddings.astype(np.float16)})
    generation = checkpoint.read_json("generation_config.json")
    metadata = {key: generation[key] for key in ("suppress_tokens", "alignment_heads")}
    (directory / "model.json").write_text(json.dumps({"shape": shape, **metadata}))

    samples = read_calibration_clips()[:_CALIBRATION_CLIPS].ravel()
    mel = compute_whisper_log_mel(samples, len(samples) + 16_000, variant.mel_band_count)
    audio = {"mel": mel[None]}
    write_calibrated_graph(
        directory / "encoder.onnx",
        checkpoint,
        lambda graph: _write_encoder(graph, shape, config["encoder_layers"]),
        [audio],
    )
    write_calibrated_graph(
        directory / "decoder.onnx",
        checkpoint,
        lambda graph: _write_decoder(graph, shape, embeddings),
        _generate_decoder_examples(directory, shape, audio, embeddings),
    )


def _generate_decoder_examples(
    directory: Path, shape: TransformerShape, audio: dict[str, Matrix], embeddings: Matrix
) -> Iterator[dict[str, NDArray[Any]]]:
    vocabulary = Vocabulary(directory)
    tokens = [*vocabulary.build_prefix("en"), *vocabulary.encode_text(_CALIBRATION_TEXT)]
    names = shape.get_cache_names("audio_")
    mask = np.triu(np.full((len(tokens), 1 + len(tokens)), MASKED), 2)
    mask[:, 0] = MASKED
    yield {
        "embedded": embeddings[tokens][None],
        "positions": np.arange(len(tokens)),
        "mask": mask,
        **dict(
            zip(
                names,
                OnnxSession(directory / "encoder.onnx").compute_outputs(names, audio),
                strict=True,
            )
        ),
        **dict(zip(shape.get_cache_names(), AttentionCache(shape, 1).get_arrays(), strict=True)),
    }


def _add_feed_forward(graph: GraphWriter, value: str, name: str) -> str:
    normed = graph.add_layer_norm(value, f"{name}.final_layer_norm")
    return graph.add_op("Add", value, add_feed_forward(graph, normed, f"{name}.fc1", f"{name}.fc2"))


def _write_encoder(graph: GraphWriter, shape: TransformerShape, layer_count: int) -> None:
    """Write the encoder. It outputs the cross-attention keys and values of a decoder of `shape`."""
    weights = graph.checkpoint
    value = graph.add_input("mel")
    for stride in (1, 2):
        kernel = (weights[f"model.encoder.conv{stride}.{part}"] for part in ("weight", "bias"))
        value = graph.add_op(
            "Gelu", graph.add_op("Conv", value, *kernel, pads=[1, 1], strides=[stride])
        )
    length = graph.add_op("Shape", value, start=2)
    positions = graph.add_op("Slice", weights["model.encoder.embed_positions.weight"], [0], length)
    value = graph.add_op("Add", graph.add_op("Transpose", value, perm=[0, 2, 1]), positions)
    for layer in weights.track_progress("encoder", range(layer_count)):
        name = f"model.encoder.layers.{layer}"
        rows = graph.equalize_and_quantize(
            graph.add_layer_norm(value, f"{name}.self_attn_layer_norm")
        )
        memory = project_key_values(graph, rows, f"{name}.self_attn", shape.head_count)
        residual = add_attention(graph, rows, f"{name}.self_attn", shape.head_count, memory)
        value = _add_feed_forward(graph, graph.add_op("Add", value, residual), name)
    rows = graph.equalize_and_quantize(graph.add_layer_norm(value, "model.encoder.layer_norm"))
    for layer in range(shape.layer_count):
        name = f"model.decoder.layers.{layer}.encoder_attn"
        memory = project_key_values(graph, rows, name, shape.head_count)
        graph.add_output(f"audio_keys_{layer}", memory.keys)
        graph.add_output(f"audio_values_{layer}", memory.values)
    graph.save_model()


def _write_decoder(graph: GraphWriter, shape: TransformerShape, embeddings: Matrix) -> None:
    """Write the decoder. Its position and mask inputs let one call run a prefix tree."""
    weights = graph.checkpoint
    positions = graph.add_input("positions", np.int64)
    positions = graph.add_op("Gather", weights["model.decoder.embed_positions.weight"], positions)
    value, mask = (
        graph.add_op("Add", graph.add_input("embedded"), positions),
        graph.add_input("mask"),
    )
    for layer in weights.track_progress("decoder", range(shape.layer_count)):
        name = f"model.decoder.layers.{layer}"
        normed = graph.add_layer_norm(value, f"{name}.self_attn_layer_norm")
        residual = add_cached_self_attention(
            graph, normed, f"{name}.self_attn", shape.head_count, layer, mask
        )
        value = graph.add_op("Add", value, residual)
        rows = graph.equalize_and_quantize(
            graph.add_layer_norm(value, f"{name}.encoder_attn_layer_norm")
        )
        audio = KeyValues(
            graph.add_input(f"audio_keys_{layer}"), graph.add_input(f"audio_values_{layer}")
        )
        residual = add_attention(
            graph,
            rows,
            f"{name}.encoder_attn",
            shape.head_count,
            audio,
            weights_output=f"gaze_{layer}",
        )
        value = _add_feed_forward(graph, graph.add_op("Add", value, residual), name)
    rows = graph.equalize_and_quantize(graph.add_layer_norm(value, "model.decoder.layer_norm"))
    logits = graph.add_affine(rows, embeddings.T, np.zeros(len(embeddings), np.float32))
    graph.add_output("log_probs", graph.add_op("LogSoftmax", logits))
    graph.save_model()
