"""Parakeet's encoder in plain numpy, and a tiny random checkpoint for it."""

import json

import numpy as np
import pytest
from safetensors.numpy import save_file

from kiku.decoder.models.parakeet.network.encoder_cache import SINK_COUNT
from kiku.decoder.models.parakeet.weight_loading import load_weights

WIDTH, HEADS, LAYERS, CHANNELS, JOINT = 64, 2, 2, 64, 32
LOWER_LAYERS = 1
_TOKENS = ("<unk>", "▁a", "b", "é", ".")


def write_checkpoint(directory, tokens=_TOKENS, unit_count=4 * WIDTH):
    """Write a random checkpoint, and return its tensors."""
    random, tensors = np.random.default_rng(0), {}

    def add_tensor(name, *shape, mean=0.0):
        scale = np.prod(shape[1:]) ** -0.5 if len(shape) > 1 else 0.2
        tensors[name] = (mean + scale * random.standard_normal(shape)).astype(np.float32)

    def add_layer(name, *shape, mean=0.0):
        add_tensor(f"{name}.weight", *shape, mean=mean)
        add_tensor(f"{name}.bias", shape[0])

    for index in (0, 2, 5):
        add_layer(f"encoder.subsampling.layers.{index}", CHANNELS, 1, 3, 3)
    for index in (3, 6):
        add_layer(f"encoder.subsampling.layers.{index}", CHANNELS, CHANNELS, 1, 1)
    add_layer("encoder.subsampling.linear", WIDTH, 16 * CHANNELS)
    for name in (f"encoder.layers.{layer}" for layer in range(LAYERS)):
        for norm in ("feed_forward1", "self_att", "conv", "feed_forward2", "out"):
            add_layer(f"{name}.norm_{norm}", WIDTH, mean=1)
        for module in ("feed_forward1", "feed_forward2"):
            add_tensor(f"{name}.{module}.linear1.weight", unit_count, WIDTH)
            add_tensor(f"{name}.{module}.linear2.weight", WIDTH, unit_count)
        for part in ("q", "k", "v", "o", "relative_k"):
            add_tensor(f"{name}.self_attn.{part}_proj.weight", WIDTH, WIDTH)
        for part, mean in (("u", 0.5), ("v", -0.5)):
            add_tensor(f"{name}.self_attn.bias_{part}", HEADS, WIDTH // HEADS, mean=mean)
        add_tensor(f"{name}.conv.pointwise_conv1.weight", 2 * WIDTH, WIDTH, 1)
        add_tensor(f"{name}.conv.depthwise_conv.weight", WIDTH, 1, 9)
        add_tensor(f"{name}.conv.pointwise_conv2.weight", WIDTH, WIDTH, 1)
        add_layer(f"{name}.conv.norm", WIDTH, mean=1)
        add_tensor(f"{name}.conv.norm.running_mean", WIDTH)
        add_tensor(f"{name}.conv.norm.running_var", WIDTH, mean=1.5)
    add_layer("encoder_projector", JOINT, WIDTH)
    add_layer("decoder.decoder_projector", JOINT, JOINT)
    add_layer("joint.head", len(tokens) + 1 + 2, JOINT)
    add_tensor("decoder.embedding.weight", len(tokens) + 1, JOINT)
    for part in ("ih_l0", "hh_l0", "ih_l1", "hh_l1"):
        add_tensor(f"decoder.lstm.weight_{part}", 4 * JOINT, JOINT)
        add_tensor(f"decoder.lstm.bias_{part}", 4 * JOINT)

    encoder = {"attention_bias": False, "convolution_bias": False, "scale_input": False}
    encoder |= {"hidden_act": "silu", "num_mel_bins": 128, "num_hidden_layers": LAYERS}
    encoder |= {"subsampling_conv_kernel_size": 3, "subsampling_conv_stride": 2}
    config = {"model_type": "parakeet_tdt", "num_decoder_layers": 2, "durations": [0, 1]}
    config["encoder_config"] = encoder | {"subsampling_factor": 8}
    vocabulary = {token: token_id for token_id, token in enumerate(tokens)}
    (directory / "config.json").write_text(json.dumps(config))
    (directory / "tokenizer.json").write_text(json.dumps({"model": {"vocab": vocabulary}}))
    save_file(tensors, directory / "model.safetensors")
    return tensors


def convert_random_model(tmp_path_factory):
    """Return the tensors of a tiny random checkpoint, and its converted weights."""
    source = tmp_path_factory.mktemp("checkpoint")
    tensors = write_checkpoint(source)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KIKU_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        return tensors, load_weights(str(source))


def assert_close(frames, expected):
    assert frames.shape == expected.shape
    errors = np.linalg.norm(frames - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 0.05


def compute_sigmoid(x):
    return 1 / (1 + np.exp(-x))


def compute_plain_attention(queries, keys, values, get_positions, position_bias):
    """Arrays are shaped (frames, heads, size), and the queries are those of the last frames.

    `get_positions` takes the query's frame minus the key's.
    """
    frames = np.arange(len(keys))
    positions = get_positions(frames[-len(queries) :, None] - frames)
    scores = np.einsum("qhd,khd->qhk", queries, keys)
    scores += np.einsum("qhd,qkhd->qhk", queries + position_bias, positions)
    weights = np.exp(scores - scores.max(-1, keepdims=True))
    return np.einsum("qhk,khd->qhd", weights / weights.sum(-1, keepdims=True), values)


class PlainEncoder:
    """Encodes one stream, and caches every frame's keys, values and convolution inputs."""

    def __init__(self, tensors):
        self.tensors = tensors
        self.cache = {}

    def encode_mel(self, mel, committed_count=0, attended_count=0, midway_count=0):
        """Return the frames after the committed ones. `mel` starts at the start of the stream."""
        past_count = committed_count + midway_count
        x = self._run_layers(
            range(LOWER_LAYERS),
            self._subsample_mel(mel)[past_count:],
            past_count,
            attended_count + midway_count,
        )
        x = self._update_cache("midway", x, past_count)[committed_count:]
        x = self._run_layers(range(LOWER_LAYERS, LAYERS), x, committed_count, attended_count)
        return self._apply_linear(x, "encoder_projector")

    def encode_selected(self, mel, layer_count, indices):
        x = self._run_layers(range(layer_count), self._subsample_mel(mel), 0, 0)
        x = self._run_layers(range(layer_count, LAYERS), x[indices], 0, 0)
        return self._apply_linear(x, "encoder_projector")

    def _run_layers(self, layers, x, committed_count, attended_count):
        for name in (f"encoder.layers.{layer}" for layer in layers):
            x = x + self._apply_feed_forward(x, name, "feed_forward1") / 2
            x = x + self._apply_attention(
                self._apply_norm(x, f"{name}.norm_self_att"), name, committed_count, attended_count
            )
            x = x + self._apply_convolution(
                self._apply_norm(x, f"{name}.norm_conv"), f"{name}.conv", committed_count
            )
            x = x + self._apply_feed_forward(x, name, "feed_forward2") / 2
            x = self._apply_norm(x, f"{name}.norm_out")
        return x

    def _apply_linear(self, x, name):
        weights = self.tensors[f"{name}.weight"]
        return x @ weights.reshape(len(weights), -1).T + self.tensors.get(f"{name}.bias", 0)

    def _apply_norm(self, x, name):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)
        return x * self.tensors[f"{name}.weight"] + self.tensors[f"{name}.bias"]

    def _update_cache(self, name, new, committed_count):
        self.cache[name] = np.concatenate([self.cache.get(name, new)[:committed_count], new])
        return self.cache[name]

    def _subsample_mel(self, mel):
        x, name = np.repeat(mel[:, :, None], CHANNELS, 2), "encoder.subsampling"
        for index in (0, 2, 5):
            padded = np.pad(x, ((1, 1), (1, 1), (0, 0)))
            windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1))[::2, ::2]
            x = np.einsum(
                "tfcij,cij->tfc", windows, self.tensors[f"{name}.layers.{index}.weight"][:, 0]
            )
            x = x + self.tensors[f"{name}.layers.{index}.bias"]
            x = np.maximum(self._apply_linear(x, f"{name}.layers.{index + 1}") if index else x, 0)
        return self._apply_linear(x.transpose(0, 2, 1).reshape(len(x), -1), f"{name}.linear")

    def _apply_feed_forward(self, x, name, module):
        x = self._apply_linear(
            self._apply_norm(x, f"{name}.norm_{module}"), f"{name}.{module}.linear1"
        )
        return self._apply_linear(x * compute_sigmoid(x), f"{name}.{module}.linear2")

    def _apply_attention(self, x, layer, committed_count, attended_count):
        name, scale = f"{layer}.self_attn", (WIDTH // HEADS) ** -0.5

        def project_heads(rows, part):
            return self._apply_linear(rows, f"{name}.{part}_proj").reshape(
                *rows.shape[:-1], HEADS, -1
            )

        def get_positions(distances):
            angles = distances[..., None] / 10000 ** (np.arange(0, WIDTH, 2) / WIDTH)
            sinusoids = np.stack([np.sin(angles), np.cos(angles)], -1).reshape(
                *distances.shape, WIDTH
            )
            return project_heads(sinusoids, "relative_k")

        indices = np.arange(committed_count - attended_count, committed_count + len(x))
        indices[:SINK_COUNT] = np.arange(len(indices))[:SINK_COUNT]
        keys, values = (
            self._update_cache(name + part, project_heads(x, part), committed_count)[indices]
            for part in "kv"
        )
        u, v = self.tensors[f"{name}.bias_u"], self.tensors[f"{name}.bias_v"]
        attended = compute_plain_attention(
            (project_heads(x, "q") + u) * scale, keys, values, get_positions, (v - u) * scale
        )
        return self._apply_linear(attended.reshape(x.shape), f"{name}.o_proj")

    def _apply_convolution(self, x, name, committed_count):
        x = self._apply_linear(x, f"{name}.pointwise_conv1")
        x = self._update_cache(name, x[:, :WIDTH] * compute_sigmoid(x[:, WIDTH:]), committed_count)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, ((4, 4), (0, 0))), 9, 0)
        x = (windows[committed_count:] * self.tensors[f"{name}.depthwise_conv.weight"][:, 0]).sum(
            -1
        )
        gain, bias, mean, variance = (
            self.tensors[f"{name}.norm.{part}"]
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        x = (x - mean) / np.sqrt(variance + 1e-5) * gain + bias
        return self._apply_linear(x * compute_sigmoid(x), f"{name}.pointwise_conv2")
