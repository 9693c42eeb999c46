"""Parakeet's encoder, for whole utterances and for cached steps of several streams at once.

It is thread-safe. A frame's output is bit-identical for any batch and any number of threads.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.network.batches import (
    create_batch,
    create_lower_batch,
    get_stream_rows,
)
from kiku.decoder.models.parakeet.network.conformer import (
    Batch,
    Scratch,
    count_stages,
    create_scratch,
    run_stages,
)
from kiku.decoder.models.parakeet.network.encoder_cache import EncoderCache
from kiku.decoder.models.parakeet.network.subsampling import MELS_PER_FRAME
from kiku.decoder.models.parakeet.network.weights import MAX_FRAMES, Weights
from kiku.dsp.mel import MEL_BAND_COUNT

__all__ = ["MAX_FRAMES", "MELS_PER_FRAME", "Encoder", "EncoderCache"]
_MIN_FRAMES_PER_THREAD = 12  # With fewer, a thread is bound by memory bandwidth.
# In this fraction of the layers, a frame gains little from distant right context.
_LOWER_LAYER_FRACTION = 2 / 3


class Encoder:
    """Maps every 8 normalized log-mel frames to one frame, projected for the joint network."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights.encoder
        self._layer_count = len(weights.encoder.layers.norms)
        self._first_upper_stage = 2 * int(self._layer_count * _LOWER_LAYER_FRACTION) + 1

    def encode_utterance(self, mel: Floats, thread_count: int = 1) -> Floats:
        """Encode a whole utterance."""
        return self.encode_with_layers(mel, (), thread_count)[0]

    def encode_with_layers(
        self, mel: Floats, layers: Sequence[int], thread_count: int = 1
    ) -> tuple[Floats, Floats]:
        """Also return the outputs of `layers`, counted from 1, shaped (layers, frames, width)."""
        # No later step needs this cache, so all layers share one.
        cache = EncoderCache(self._weights, 0, layer_count=1)
        return self.encode_chunk(cache, mel, layers, thread_count)

    def encode_chunk(
        self, cache: EncoderCache, mel: Floats, layers: Sequence[int] = (), thread_count: int = 1
    ) -> tuple[Floats, Floats]:
        """Return what `encode_with_layers` does, but continue from `cache` as `encode_step`
        does."""
        batch = self._encode_batch([cache], [mel], layers, thread_count)
        return batch.out, batch.taps

    def compute_layer_outputs(self, mel: Floats, layers: Sequence[int]) -> Floats:
        """Return the outputs of `layers`, without running the later layers."""
        cache, mel = EncoderCache(self._weights, 0, layer_count=1), _validate_mel(mel)
        batch = create_batch(self._weights, [cache], [mel], layers)
        self._run_stages(batch, range(2 * max(layers) + 1), thread_count=1)
        return batch.taps

    def encode_selected(
        self,
        mel: Floats,
        layers: Sequence[int],
        select_frames: Callable[[Floats], NDArray[np.intp]],
        thread_count: int = 1,
    ) -> tuple[Floats, Floats, NDArray[np.intp]]:
        """As `encode_with_layers`, but only the frames that `select_frames` returns for the outputs
        of `layers` pass the later layers. Also return those indices. Other frames are zeros."""
        cache, mel = EncoderCache(self._weights, 0, layer_count=1), _validate_mel(mel)
        batch, split = create_batch(self._weights, [cache], [mel], layers), 2 * max(layers) + 1
        self._run_stages(batch, range(split), thread_count)
        count = len(indices := select_frames(batch.taps))
        batch.hidden[:count], batch.queries[:count] = batch.hidden[indices], batch.queries[indices]
        batch.streams["row_count"] = count
        cache.compact_frames(indices)
        self._run_stages(batch, range(split, count_stages(self._weights)), thread_count)
        encoded = np.zeros_like(batch.out)
        encoded[indices] = batch.out[:count]
        return encoded, batch.taps, indices

    def create_cache(self, context_frames: int = 64) -> EncoderCache:
        return EncoderCache(self._weights, context_frames, self._layer_count)

    def encode_step(self, caches: Sequence[EncoderCache], mels: Sequence[Floats]) -> list[Floats]:
        """Return each stream's frames after its committed ones. `EncoderCache.commit_frames` keeps
        some.

        A stream's mel starts with that of its last committed frame, which the subsampling reads: at
        mel frame `8 * max(cache.committed_count - 1, 0)`.
        """
        batch = self._encode_batch(caches, mels)
        return [batch.out[rows] for rows in get_stream_rows(batch)]

    def _encode_batch(
        self,
        caches: Sequence[EncoderCache],
        mels: Sequence[Floats],
        layers: Sequence[int] = (),
        thread_count: int = 1,
    ) -> Batch:
        mels = [_validate_mel(mel) for mel in mels]
        batch = create_batch(self._weights, caches, mels, layers)
        lower = create_lower_batch(batch, caches)
        self._run_stages(lower, range(self._first_upper_stage), thread_count)
        # All are copied out first, since the two batches share their arrays.
        midway = [
            cache.append_midway_frames(
                np.stack([lower.hidden[rows], lower.queries[rows], *lower.taps[:, rows]])
            )
            for cache, rows in zip(caches, get_stream_rows(lower), strict=True)
        ]
        for rows, arrays in zip(get_stream_rows(batch), midway, strict=True):
            batch.hidden[rows], batch.queries[rows] = arrays[:2]
            batch.taps[:, rows] = arrays[2:]
        upper = range(self._first_upper_stage, count_stages(self._weights))
        self._run_stages(batch, upper, thread_count)
        return batch

    def _run_stages(self, batch: Batch, stages: range, thread_count: int) -> None:
        row_count = int(batch.streams["row_count"].sum())
        if (part_count := min(thread_count, row_count // _MIN_FRAMES_PER_THREAD)) > 1:
            self._run_in_parallel(batch, stages, part_count)
        elif row_count:
            limits = stages.start, stages.stop
            run_stages(self._weights, batch, limits, (0, row_count), self._create_scratch(batch))

    def _create_scratch(self, batch: Batch) -> Scratch:
        key_count = int((batch.streams["past_count"] + batch.streams["row_count"]).max())
        return create_scratch(self._weights, len(batch.out), key_count)

    def _run_in_parallel(self, batch: Batch, stages: range, thread_count: int) -> None:
        """Split the rows among `thread_count` threads, with a barrier between stages."""
        row_count, barrier = int(batch.streams["row_count"].sum()), threading.Barrier(thread_count)
        edges = [row_count * part // thread_count for part in range(thread_count + 1)]
        first_rows, *other_rows = pairwise(edges)

        def run_rows(rows: tuple[int, int]) -> None:
            try:
                scratch = self._create_scratch(batch)
                for stage in stages:
                    barrier.wait()
                    run_stages(self._weights, batch, (stage, stage + 1), rows, scratch)
            except threading.BrokenBarrierError:
                pass  # the thread that aborted it raises the cause
            except BaseException:
                barrier.abort()
                raise

        with ThreadPoolExecutor(len(other_rows), "encoder") as pool:
            try:
                futures = [pool.submit(run_rows, rows) for rows in other_rows]
            except BaseException:
                barrier.abort()
                raise
            run_rows(first_rows)
            for future in futures:
                future.result()


def _validate_mel(mel: Floats) -> Floats:
    if mel.ndim != 2 or mel.shape[1] != MEL_BAND_COUNT:
        raise ValueError(f"mel frames are shaped (frames, {MEL_BAND_COUNT}), not {mel.shape}")
    return np.ascontiguousarray(mel, np.float32)
