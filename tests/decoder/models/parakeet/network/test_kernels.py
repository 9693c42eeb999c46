"""The SIMD kernels against plain numpy, on this CPU and with some of its features masked."""

import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding

from kiku.decoder.models.neural.cpu import INSTRUCTION_SET
from kiku.decoder.models.neural.hadamard import apply_hadamard, transform_weights
from kiku.decoder.models.neural.int8 import (
    create_product_scratch,
    multiply_rows,
    pack_matrix,
    unpack_matrix,
)
from kiku.decoder.models.parakeet.network.attention import (
    LayerCache,
    compute_attention,
    create_attention_scratch,
    store_key_value,
)
from kiku.decoder.models.parakeet.network.weights import POSITION_ORIGIN
from support.plain_conformer import compute_plain_attention

AVX2 = ("avx", "avx2", "fma", "f16c")
MASKS = {
    "avx512-vnni": [(*AVX2, "avx512f", "avx512bw", "avx512vl", "avx512vnni")],
    # The second has the same instruction in another encoding, for CPUs that lack the first.
    "avx-vnni": [(*AVX2, "avxvnni"), (*AVX2, "avx512f", "avx512vl", "avx512vnni")],
    "avx512": [(*AVX2, "avx512f", "avx512bw", "avx512vl")],
    "avx2": [AVX2],
    "ssse3": [("ssse3",)],
    "portable": [("sse2",)],
}


def compute_product(rows, matrix):
    out = np.full((len(rows), len(matrix.bias)), np.nan, np.float32)
    multiply_rows(rows, matrix, out, create_product_scratch(*rows.shape))
    return out


@pytest.mark.skipif("EXPECTED_PATH" not in os.environ, reason="only under a mask")
def test_kernel_instruction_set_is_the_requested_one():
    assert os.environ["EXPECTED_PATH"] == INSTRUCTION_SET.name


@pytest.mark.parametrize("input_count", [16, 80, 4096])
def test_kernel_sums_are_exact_even_for_the_largest_bytes(input_count):
    random = np.random.default_rng(input_count)
    weights = random.integers(-15, 16, (input_count, 37))
    weights[:16], weights[0] = 0, 124  # which makes every scale 1
    weights[:, 1:3] = np.resize([[20, -20], [11, -11]], (input_count, 2))
    weights[:, 3] = np.resize([31, -31], input_count)
    rows = random.integers(0, 256, (19, input_count))
    rows[:, 0], rows[:, 1], rows[0, 2:] = 255, 0, 255
    rows[1::2] -= 100
    matrix = pack_matrix(weights.astype(np.float32))
    for row_count in (*range(1, 10), 19):
        out = compute_product(rows[:row_count].astype(np.float32), matrix)
        assert np.array_equal(out[:, :37], (rows[:row_count] @ weights).astype(np.float32))
        assert not out[:, 37:].any()


@pytest.mark.parametrize("seed", range(3))
def test_kernel_does_not_overflow_on_any_weights_with_the_worst_inputs(seed):
    random = np.random.default_rng(seed)
    weights = random.standard_normal((64, 512)) ** (seed + 1) + random.normal(0, 2, 512)
    matrix = pack_matrix(weights.astype(np.float32))
    rounded = unpack_matrix(matrix)
    rows = np.vstack([rounded.T > 0, rounded.T < 0]).astype(np.float32)
    np.testing.assert_allclose(compute_product(rows, matrix), rows @ rounded, rtol=1e-4, atol=1e-3)
    assert np.linalg.norm(rounded - weights) < 0.03 * np.linalg.norm(weights)


def test_kernel_product_is_close_and_rows_are_independent():
    random = np.random.default_rng(1)
    weights, bias = random.standard_normal((640, 70), np.float32), random.random(70, np.float32)
    rows = (
        random.standard_normal((21, 640), np.float32)
        * np.float32(10) ** np.arange(-10, 11)[:, None]
    )
    rows = np.vstack([rows, np.zeros(640), np.abs(rows[10]), -np.abs(rows[10])]).astype(np.float32)
    matrix, expected = pack_matrix(weights, bias), rows.astype(float) @ weights + bias
    out = compute_product(rows, matrix)
    errors = np.linalg.norm(out[:, :70] - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 0.03
    for first, last in np.sort(random.integers(0, len(rows), (20, 2))):
        assert np.array_equal(
            compute_product(rows[first : last + 1], matrix), out[first : last + 1]
        )


def test_kernel_attention_equals_numpy():
    random, head_count, size, key_count, new_count = np.random.default_rng(2), 2, 64, 45, 19
    keys, values, queries = random.standard_normal((3, key_count, head_count * size), np.float32)
    queries, bias = (
        queries[-new_count:] / 8,
        random.standard_normal(head_count * size, np.float32) / 8,
    )
    table = random.standard_normal((2 * POSITION_ORIGIN, head_count, size)).astype(np.float16)
    expected = compute_plain_attention(
        *(each.reshape(-1, head_count, size) for each in (queries, keys, values)),
        lambda distances: table[POSITION_ORIGIN - distances],
        bias.reshape(head_count, size),
    )
    positions = table.reshape(-1, 1, 16, head_count, size).transpose(0, 1, 3, 4, 2).copy()
    shapes = ((head_count, 4, size, 16), (head_count, 64, size), (0, 0))
    cache, scratch = (
        LayerCache(*(np.zeros(s, np.uint16) for s in shapes)),
        create_attention_scratch(64, size),
    )
    for frame in range(key_count):
        store_key_value(keys[frame], values[frame], cache, frame, scratch)
    compute_attention(
        queries,
        key_count - new_count,
        cache,
        key_count,
        positions.view(np.uint16),
        0,
        bias,
        scratch,
    )
    np.testing.assert_allclose(queries, expected.reshape(new_count, -1), atol=3e-3)


@pytest.mark.parametrize("path", MASKS)
def test_every_x86_path_passes(path):
    if path == INSTRUCTION_SET.name:
        pytest.skip("the other tests run on this path")
    host_features = binding.get_host_cpu_features()
    mask = next(
        (mask for mask in MASKS[path] if all(host_features.get(each) for each in mask)), None
    )
    if mask is None:
        pytest.skip(f"this CPU cannot run the {path} path")
    features = ",".join(f"+{feature}" for feature in mask)
    env = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features, "EXPECTED_PATH": path}
    command = [sys.executable, "-m", "pytest", "-q", "-k", "test_kernel_", __file__]
    result = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_hadamard_transform_keeps_the_product_and_reduces_the_error_of_outliers():
    random = np.random.default_rng(3)
    weights = random.standard_normal((4096, 64), np.float32)
    row = random.standard_normal((1, 4096), np.float32)
    row[0, 1000] = 100
    transformed, expected = row.copy(), row @ weights
    apply_hadamard(transformed[0], 4096)
    np.testing.assert_allclose(transformed @ transform_weights(weights), expected, atol=0.01)
    plain_error = np.linalg.norm(compute_product(row, pack_matrix(weights)) - expected)
    error = np.linalg.norm(
        compute_product(transformed, pack_matrix(transform_weights(weights))) - expected
    )
    assert error < plain_error / 2


def test_product_rejects_arrays_that_it_would_overrun():
    matrix, rows = pack_matrix(np.ones((256, 40), np.float32)), np.ones((3, 256), np.float32)
    out, scratch = np.empty((3, 64), np.float32), create_product_scratch(3, 256)
    for arguments in (
        (rows[:, :64].copy(), matrix, out, scratch),
        (rows, matrix, out[:2], scratch),
        (rows, matrix, out[:, :40].copy(), scratch),
        (rows, matrix, out, create_product_scratch(2, 256)),
        (rows, matrix, out, create_product_scratch(3, 16)),
    ):
        with pytest.raises(ValueError, match=r"fit|too small"):
            multiply_rows(*arguments)
