"""Pruning of a tiny random model, some of whose units are made dead."""

import numpy as np
import pytest
from safetensors.numpy import save_file

from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.weight_loading import load_weights
from support.plain_conformer import PlainEncoder, assert_close, write_checkpoint

UNIT_COUNT = 2048
DEAD_COUNTS = {(0, 1): 300, (0, 2): 255, (1, 1): 0, (1, 2): 800}
MEL = np.random.default_rng(0).standard_normal((300, 128), np.float32)


@pytest.fixture
def tensors(tmp_path, monkeypatch):
    """Each norm's first output is constant, and gives the dead units a negative input."""
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path / "cache"))
    tensors = write_checkpoint(tmp_path, unit_count=UNIT_COUNT)
    units = np.random.default_rng(0).permutation(UNIT_COUNT)
    for (layer, module), dead_count in DEAD_COUNTS.items():
        name, module = f"encoder.layers.{layer}", f"feed_forward{module}"
        tensors[f"{name}.norm_{module}.weight"][0] = 0
        tensors[f"{name}.norm_{module}.bias"][0] = 40
        expand = tensors[f"{name}.{module}.linear1.weight"]
        expand[:, 0] = 0
        expand[units[:dead_count]] /= 2
        expand[units[:dead_count], 0] = -0.4
        # As far below zero, but with large weights.
        expand[units[-10:]] *= 1.5
        expand[units[-10:], 0] = -0.5
    save_file(tensors, tmp_path / "model.safetensors")
    return tensors


def count_pruned_units(weights):
    stacks = weights.encoder.layers.expand_1, weights.encoder.layers.expand_2
    return [np.sum(stacks[module - 1].scales[layer] == 0) for layer, module in DEAD_COUNTS]


def assert_equals_plain_numpy(weights, tensors):
    assert_close(Encoder(weights).encode_utterance(MEL), PlainEncoder(tensors).encode_mel(MEL))


def test_only_dead_units_with_small_weights_are_pruned_and_the_output_is_unchanged(
    tmp_path, tensors
):
    weights = load_weights(str(tmp_path))
    assert count_pruned_units(weights) == [256, 0, 0, 768]
    assert_equals_plain_numpy(weights, tensors)
