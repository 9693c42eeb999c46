"""Converts a wav2vec2 CTC checkpoint to ONNX graphs: an encoder and two front ends."""

import json
import math
import string
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kiku.decoder.errors import ModelError
from kiku.decoder.models.cache import save_arrays
from kiku.decoder.models.neural.calibration import write_calibrated_graph
from kiku.decoder.models.neural.calibration_audio import read_calibration_clips
from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.graph import GraphWriter
from kiku.decoder.models.neural.quantization import (
    Matrix,
    compute_smoothing_gain,
    quantize_with_gptq,
)
from kiku.decoder.models.neural.runtime import OnnxSession, TransformerShape
from kiku.decoder.models.neural.transformer import add_cached_self_attention, add_feed_forward
from kiku.decoder.models.wav2vec2.inputs import (
    FirstLayer,
    InputStatistics,
    build_utterance_inputs,
    extract_windows,
)
from kiku.decoder.options import FAST_MODEL

_CONVOLUTION = "wav2vec2.feature_extractor.conv_layers"
_ENCODER = "wav2vec2.encoder"
# The front end of every published wav2vec2 model, which the frame arithmetic assumes.
_TAPS = [10, 3, 3, 3, 3, 2, 2]
_STRIDES = [5, 2, 2, 2, 2, 2, 2]


def convert_wav2vec2(name: str, directory: Path) -> None:
    checkpoint = Checkpoint(name)
    config = checkpoint.read_json("config.json")
    _check_architecture(name, config)
    try:
        metadata = _build_metadata(checkpoint, config)
        first_layer = _read_first_layer(checkpoint, config)
        save_arrays(directory, first_layer._asdict())
        clips = [_build_front_end_inputs(first_layer, clip) for clip in read_calibration_clips()]
        _write_front_end(
            GraphWriter(directory / "exact_front_end.onnx", checkpoint), first_layer, None
        )
        examples = np.stack([clip["windows"] @ clip["weight"] + clip["bias"] for clip in clips])
        _write_front_end(
            GraphWriter(directory / "quick_front_end.onnx", checkpoint), first_layer, examples
        )
        front_end = OnnxSession(directory / "exact_front_end.onnx")
        shape, position_context = TransformerShape(*metadata["shape"]), metadata["reach"]
        write_calibrated_graph(
            directory / "encoder.onnx",
            checkpoint,
            lambda graph: _write_encoder(graph, config),
            (
                build_utterance_inputs(
                    front_end.compute_outputs(["features"], clip)[0], shape, position_context
                )
                for clip in clips
            ),
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ModelError(f"{name}: its checkpoint files are inconsistent ({error!r})") from error
    (directory / "model.json").write_text(json.dumps(metadata))


def _check_architecture(name: str, config: dict[str, Any]) -> None:
    expected = {
        "model_type": "wav2vec2",
        "conv_kernel": _TAPS,
        "conv_stride": _STRIDES,
        "hidden_act": "gelu",
        "feat_extract_activation": "gelu",
        "add_adapter": False,
        "adapter_attn_dim": None,
    }
    for key, value in expected.items():
        if (actual := config.get(key, None if key == "model_type" else value)) != value:
            raise ModelError(f"{name}: not a plain wav2vec2 CTC model (its {key} is {actual!r})")


def _build_metadata(checkpoint: Checkpoint, config: dict[str, Any]) -> dict[str, Any]:
    vocabulary = checkpoint.read_json("vocab.json")
    separator = vocabulary.get("|", vocabulary.get(" "))
    if separator is None:
        raise ModelError(f'{checkpoint.name}: its vocabulary has no word separator ("|")')
    letters = [""] * len(checkpoint["lm_head.bias"])
    for token, unit in vocabulary.items():
        if unit != separator and token[0] not in "<[":
            letters[unit] = token.lower()
    return {
        "letters": letters,
        "blank": config.get("pad_token_id", 0),
        "separator": separator,
        "english": _is_english(checkpoint, letters),
        "shape": [
            config[key] for key in ("num_hidden_layers", "num_attention_heads", "hidden_size")
        ],
        "reach": config["num_conv_pos_embeddings"] // 2,
    }


def _is_english(checkpoint: Checkpoint, letters: list[str]) -> bool:
    """Decide by the model card or, if that names no language, by the alphabet."""
    if checkpoint.name != FAST_MODEL and (card := checkpoint.find_file("README.md")):
        from huggingface_hub import metadata_load

        if language := (metadata_load(card) or {}).get("language"):
            return bool({"en", "eng", "english"} & set(map(str.lower, np.ravel(language))))
    return {letter for letter in letters if letter.isalpha()} == set(string.ascii_lowercase)


def _read_convolution(checkpoint: Checkpoint, layer: int) -> tuple[Matrix, Matrix]:
    """Return the layer's weight, shaped (taps, inputs, outputs), and its bias."""
    name = f"{_CONVOLUTION}.{layer}.conv"
    weight = checkpoint[f"{name}.weight"].T
    if f"{name}.bias" in checkpoint:
        return weight, checkpoint[f"{name}.bias"]
    return weight, np.zeros(weight.shape[-1], np.float32)


def _read_first_layer(checkpoint: Checkpoint, config: dict[str, Any]) -> FirstLayer:
    weight, bias = _read_convolution(checkpoint, 0)
    norm = [checkpoint[f"{_CONVOLUTION}.0.layer_norm.{part}"] for part in ("weight", "bias")]
    if config.get("feat_extract_norm", "group") != "group":
        norm = [part[:0] for part in norm]
    return FirstLayer(weight[:, 0], bias, *norm)


def _build_front_end_inputs(first_layer: FirstLayer, samples: Matrix) -> dict[str, Matrix]:
    windows = extract_windows(samples, _TAPS[0], _STRIDES[0])
    statistics = InputStatistics(_TAPS[0])
    statistics.add_windows(windows)
    return {"windows": windows, **statistics.fold_normalization(first_layer)}


def _write_front_end(graph: GraphWriter, first_layer: FirstLayer, examples: Matrix | None) -> None:
    """Write the front end, in 8 bits if `examples` is given and otherwise in float.

    `examples` are first-layer outputs shaped (clips, positions, channels). Round-to-nearest loses
    accuracy in these layers, so the examples are propagated through them for calibration.
    """
    checkpoint = graph.checkpoint
    value = graph.add_op("Gemm", *map(graph.add_input, ("windows", "weight", "bias")))
    for layer in checkpoint.track_progress("front end", range(len(_TAPS))):
        if layer and examples is not None:
            value, examples = _add_int8_convolution(graph, layer, value, examples)
        elif layer:
            weight, bias = _read_convolution(checkpoint, layer)
            value = graph.add_op(
                "Gemm", _unfold_windows(graph, layer, value), np.vstack([*weight]), bias
            )
        norm = None if len(first_layer.group_gain) else f"{_CONVOLUTION}.{layer}.layer_norm"
        value = graph.add_op("Gelu", graph.add_layer_norm(value, norm) if norm else value)
        for clip in () if examples is None else examples:
            if norm:
                clip -= clip.mean(axis=-1, keepdims=True)
                clip *= checkpoint[f"{norm}.weight"] / (clip.std(axis=-1, keepdims=True) + 1e-5)
                clip += checkpoint[f"{norm}.bias"]
            clip *= 0.5 + 0.5 * np.tanh(
                math.sqrt(2 / math.pi) * clip * (1 + 0.044715 * clip * clip)
            )
    value = graph.add_layer_norm(value, "wav2vec2.feature_projection.layer_norm")
    graph.add_output(
        "features", graph.add_float_linear(value, "wav2vec2.feature_projection.projection")
    )
    graph.save_model()


def _unfold_windows(graph: GraphWriter, layer: int, value: str) -> str:
    """Add nodes that unfold `value` into one row per convolution window."""
    limit = graph.add_op(
        "Sub", graph.add_op("Squeeze", graph.add_op("Shape", value, end=1)), _TAPS[layer] - 1
    )
    starts = graph.add_op("Unsqueeze", graph.add_op("Range", 0, limit, _STRIDES[layer]), [1])
    indices = graph.add_op("Add", starts, np.arange(_TAPS[layer]))
    return graph.add_op("Flatten", graph.add_op("Gather", value, indices))


def _add_int8_convolution(
    graph: GraphWriter, layer: int, value: str, examples: Matrix
) -> tuple[str, Matrix]:
    weight, bias = _read_convolution(graph.checkpoint, layer)
    gain = compute_smoothing_gain(
        np.abs(examples).max(axis=(0, 1)), np.abs(weight).max(axis=(0, 2))
    )
    weight = np.vstack([*(weight / gain[:, None])])
    examples *= gain
    inputs = sliding_window_view(examples, _TAPS[layer], axis=1)[:, :: _STRIDES[layer]]
    inputs = inputs.swapaxes(2, 3).reshape(-1, len(weight))
    rows = graph.quantize_rows(_unfold_windows(graph, layer, graph.add_op("Mul", value, gain)))
    value = graph.add_matmul(
        rows, quantize_with_gptq(weight, inputs[:: 1 + len(inputs) // 16_000]), bias
    )
    return value, (inputs @ weight + bias).reshape(len(examples), -1, len(bias))


def _read_position_weight(checkpoint: Checkpoint) -> Matrix:
    name = f"{_ENCODER}.pos_conv_embed.conv"
    parts = ["weight_g", "weight_v"]
    if f"{name}.weight_g" not in checkpoint:
        parts = ["parametrizations.weight.original0", "parametrizations.weight.original1"]
    length, direction = (checkpoint[f"{name}.{part}"] for part in parts)
    return np.asarray(length * direction / np.sqrt(np.square(direction).sum(axis=(0, 1))))


def _write_encoder(graph: GraphWriter, config: dict[str, Any]) -> None:
    """Write the encoder. Its input has half the positional convolution's kernel as left context."""
    checkpoint = graph.checkpoint
    features, mask = graph.add_input("features"), graph.add_input("mask")
    norm_first = config.get("do_stable_layer_norm", False)
    epsilon = config.get("layer_norm_eps", 1e-5)
    taps = config["num_conv_pos_embeddings"]
    positions = graph.add_op(
        "Conv",
        graph.add_op("Transpose", features, perm=[0, 2, 1]),
        _read_position_weight(checkpoint),
        checkpoint[f"{_ENCODER}.pos_conv_embed.conv.bias"],
        group=config["num_conv_pos_embedding_groups"],
        pads=[0, (taps - 1) // 2],
    )
    positions = graph.add_op("Transpose", graph.add_op("Gelu", positions), perm=[0, 2, 1])
    value = graph.add_op(
        "Add", graph.add_op("Slice", features, [taps // 2], [2**62], [1]), positions
    )

    def apply_norm(value: str, name: str, is_enabled: bool) -> str:
        return graph.add_layer_norm(value, name, epsilon) if is_enabled else value

    value = apply_norm(value, f"{_ENCODER}.layer_norm", not norm_first)
    for layer in checkpoint.track_progress("encoder", range(config["num_hidden_layers"])):
        name = f"{_ENCODER}.layers.{layer}"
        residual = add_cached_self_attention(
            graph,
            apply_norm(value, f"{name}.layer_norm", norm_first),
            f"{name}.attention",
            config["num_attention_heads"],
            layer,
            mask,
        )
        value = apply_norm(
            graph.add_op("Add", value, residual), f"{name}.layer_norm", not norm_first
        )
        residual = add_feed_forward(
            graph,
            apply_norm(value, f"{name}.final_layer_norm", norm_first),
            f"{name}.feed_forward.intermediate_dense",
            f"{name}.feed_forward.output_dense",
        )
        value = apply_norm(
            graph.add_op("Add", value, residual), f"{name}.final_layer_norm", not norm_first
        )
    value = apply_norm(value, f"{_ENCODER}.layer_norm", norm_first)
    graph.add_output("scores", graph.add_op("LogSoftmax", graph.add_float_linear(value, "lm_head")))
    graph.save_model()
