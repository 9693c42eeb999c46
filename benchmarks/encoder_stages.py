"""The encoder's time by stage, against this core's peak arithmetic rate and memory bandwidth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.daemon_process import print_table
from benchmarks.encoder import LEFT_CONTEXT_FRAMES, load_sample_mel, time_interleaved
from kiku.decoder.models.neural.byte_products import GROUP_SIZE
from kiku.decoder.models.neural.gemm_microkernels import (
    TILE_COLUMNS,
    TILE_ROWS,
    multiply_byte_tile,
    multiply_half_tile,
)
from kiku.decoder.models.neural.int8 import (
    PackedMatrix,
    allocate_aligned,
    create_product_scratch,
    multiply_quantized,
    quantize_row,
)
from kiku.decoder.models.neural.simd import (
    LANES,
    broadcast_scalar,
    get_address,
    load_vector,
    reduce_sum,
    select_max,
)
from kiku.decoder.models.parakeet.network.attention import (
    LayerCache,
    compute_attention,
    create_attention_scratch,
)
from kiku.decoder.models.parakeet.network.encoder import MELS_PER_FRAME, Encoder
from kiku.decoder.models.parakeet.network.subsampling import (
    create_subsampling_scratch,
    subsample_frames,
)
from kiku.decoder.models.parakeet.network.weights import Weights
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.jit import compile_kernel

_ROUNDS = 9
_PEAK_TILE_COUNT, _PEAK_INPUT_COUNT = 20_000, 256
_BYTE_INPUT_FACTOR = 3  # more inputs, to amortize the loop's prologue and epilogue


class Stage(NamedTuple):
    run: Callable[[], object]
    byte_products: float = 0
    float_products: float = 0
    byte_count: float = 0


@compile_kernel
def _run_byte_tiles(zeros: np.ndarray, out: np.ndarray) -> None:
    address, group_count = get_address(zeros), _BYTE_INPUT_FACTOR * _PEAK_INPUT_COUNT // GROUP_SIZE
    for _ in range(_PEAK_TILE_COUNT):
        multiply_byte_tile(
            TILE_ROWS, (address, group_count, group_count, address, address, 0, get_address(out))
        )


@compile_kernel
def _run_float_tiles(zeros: np.ndarray, out: np.ndarray) -> None:
    address, n = get_address(zeros), _PEAK_INPUT_COUNT
    for _ in range(_PEAK_TILE_COUNT):
        multiply_half_tile(
            (address, n, n, address, TILE_COLUMNS, LANES, 0, get_address(out), TILE_COLUMNS)
        )


@compile_kernel
def _scan_memory(values: np.ndarray) -> float:
    a = b = broadcast_scalar(0.0)
    for offset in range(0, len(values) // 2, LANES):
        a, b = (
            select_max(a, load_vector(values, offset)),
            select_max(b, load_vector(values, len(values) // 2 + offset)),
        )
    return reduce_sum(a + b)


def _create_peak_stages(matrices: list[PackedMatrix]) -> list[Stage]:
    """Return stages that measure the peaks: both microkernels in L1, and a scan of the weights."""
    zeros, out = allocate_aligned((_PEAK_INPUT_COUNT * TILE_COLUMNS,)), allocate_aligned((256,))
    product_count = _PEAK_TILE_COUNT * _PEAK_INPUT_COUNT * TILE_ROWS * TILE_COLUMNS
    flat = [matrix.panels.reshape(-1).view(np.float32) for matrix in matrices]
    return [
        Stage(
            lambda: _run_byte_tiles(zeros, out), byte_products=_BYTE_INPUT_FACTOR * product_count
        ),
        Stage(lambda: _run_float_tiles(zeros, out), float_products=product_count),
        Stage(
            lambda: [_scan_memory(each) for each in flat],
            byte_count=sum(each.nbytes for each in flat),
        ),
    ]


def _trim_to_pruned_size(
    expand: PackedMatrix, contract: PackedMatrix
) -> tuple[PackedMatrix, PackedMatrix]:
    """Return matrices of the size of a feed-forward module after pruning."""
    panels = expand.panels[: np.count_nonzero(expand.scales) // TILE_COLUMNS]
    shape = (len(contract.panels), -1, GROUP_SIZE * TILE_COLUMNS)
    contracting = contract.panels.ravel()[: panels.size].reshape(shape)
    return expand._replace(panels=panels), contract._replace(panels=contracting)


def _list_matrices(weights: Weights) -> list[PackedMatrix]:
    stacks, layer_matrices = (
        [each for each in weights.encoder.layers if isinstance(each, PackedMatrix)],
        [],
    )
    for layer in range(len(weights.encoder.layers.norms)):
        matrices = [stack.get_item(layer) for stack in stacks]
        layer_matrices += [
            *_trim_to_pruned_size(*matrices[:2]),
            *matrices[2:-2],
            *_trim_to_pruned_size(*matrices[-2:]),
        ]
    return [weights.encoder.subsampling.linear, *layer_matrices, weights.encoder.projection]


def _create_stages(weights: Weights, context_count: int, frame_count: int) -> dict[str, Stage]:
    encoder, arrays, matrices = Encoder(weights), weights.encoder, _list_matrices(weights)
    cache, mel = encoder.create_cache(), load_sample_mel(context_count + frame_count)
    encoder.encode_step([cache], [mel[: context_count * MELS_PER_FRAME]])
    cache.commit_frames(context_count)
    mel = mel[max(context_count - 1, 0) * MELS_PER_FRAME :]
    encoder.encode_step([cache], [mel])

    key_count, width = context_count + frame_count, arrays.layers.norms.shape[3]
    wide = np.random.default_rng(0).standard_normal((frame_count, 4 * width + LANES), np.float32)
    quantized, queries = create_product_scratch(frame_count, 4 * width), wide[:, :width].copy() / 8
    for row in range(frame_count):
        quantize_row(wide[row], 4 * width, quantized, row)
    attention_buffers = create_attention_scratch(key_count, arrays.positions.shape[3])
    subsampling = create_subsampling_scratch(arrays.subsampling)

    def run_products() -> None:
        for matrix in matrices:
            multiply_quantized(quantized, frame_count, matrix, wide, False)

    def run_attention() -> None:
        for layer, bias in enumerate(arrays.layers.position_bias):
            memory = LayerCache(cache.keys[layer], cache.values[layer], cache.convolution[layer])
            compute_attention(
                queries.copy(),
                context_count,
                memory,
                key_count,
                arrays.positions,
                layer,
                bias,
                attention_buffers,
            )

    weight_count, channel_count = sum(matrix.panels.size for matrix in matrices), 256
    attended = len(cache.keys) * width
    return {
        "8-bit products": Stage(run_products, weight_count * frame_count, 0, weight_count),
        "Attention": Stage(
            run_attention,
            0,
            3 * attended * key_count * frame_count,
            2 * attended * (3 * key_count + frame_count),
        ),
        "Subsampling": Stage(
            lambda: subsample_frames(
                mel, min(context_count, 1), arrays.subsampling, subsampling, wide
            ),
            frame_count * (2 * 32 + 16) * channel_count**2,
            frame_count * (4 * 64 + 2 * 32 + 16) * 9 * channel_count,
        ),
        "All": Stage(
            lambda: (
                encoder.encode_step([cache], [mel])
                if context_count
                else encoder.encode_utterance(mel)
            )
        ),
    }


def main() -> None:
    weights = load_weights()
    peak_stages = _create_peak_stages(_list_matrices(weights))
    for title, context_count, frame_count in (
        ("A step of 16", LEFT_CONTEXT_FRAMES, 16),
        ("An utterance of 10 s", 0, 125),
    ):
        stages = _create_stages(weights, context_count, frame_count)
        elapsed_ms = np.median(
            time_interleaved([each.run for each in (*peak_stages, *stages.values())], _ROUNDS), 1
        )
        byte_rate, float_rate, bandwidth = (peak_stages[n][n + 1] / elapsed_ms[n] for n in range(3))
        *parts, total_ms = elapsed_ms[len(peak_stages) :]
        rows = []
        for (name, stage), ms in zip(stages.items(), parts, strict=False):
            arithmetic_ms = stage.byte_products / byte_rate + stage.float_products / float_rate
            shares = (ms / total_ms, arithmetic_ms / ms, stage.byte_count / bandwidth / ms)
            rows.append([name, f"{ms:.1f}", *(f"{100 * share:.0f}" for share in shares)])
        remainder_ms = total_ms - sum(parts)
        rows.append(
            [
                "The rest, by difference",
                f"{remainder_ms:.1f}",
                f"{100 * remainder_ms / total_ms:.0f}",
                "",
                "",
            ]
        )
        print_table(
            f"{title}: {total_ms:.0f} ms. Peak per second: {byte_rate / 1e6:.0f} G "
            "products of bytes, "
            f"{float_rate / 1e6:.0f} G of floats, or {bandwidth / 1e6:.0f} GB read",
            ["", "ms", "% of the time", "% of the limit in products", "% of the bandwidth"],
            rows,
        )


if __name__ == "__main__":
    main()
