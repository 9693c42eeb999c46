"""Recognizes each channel of a recording separately, and merges the finals by start time."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.sync_runner import BlockingStream
from kiku.dsp.cpu_count import count_usable_cpus
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_HORIZON_S, _WINDOW_DELAY_S = 45.0, 30.0
"""The longest wait from a final's first word, and what the windows of a recording add to it."""
_RECORDING_BATCH_SAMPLES = 30 * SAMPLE_RATE
"""With this much for each call, the channels' windows are encoded at the same time."""


def transcribe_channels(
    models: Sequence[ModelSet],
    options: StreamOptions,
    blocks: Iterable[Samples],
    *,
    is_recording: bool,
) -> Iterator[tuple[int, Hypothesis]]:
    """Yield the channel and final of each utterance, by start time.

    A block has a row for each of `models`.
    """
    streams = [
        BlockingStream(channel_models, options, partials=False, is_recording=is_recording)
        for channel_models in models
    ]
    pending_finals: list[tuple[float, int, int, Hypothesis]] = []
    latest_start_s = [0.0] * len(streams)

    def enqueue_finals(finals_of_channels: Iterable[list[Hypothesis]]) -> None:
        for channel, finals in enumerate(finals_of_channels):
            for final in finals:
                if final.words:  # An empty one only keeps its order within its channel.
                    latest_start_s[channel] = final.words[0].start
                heapq.heappush(
                    pending_finals, (latest_start_s[channel], channel, final.utterance, final)
                )

    def release_finals(before_s: float) -> Iterator[tuple[int, Hypothesis]]:
        while pending_finals and pending_finals[0][0] <= before_s:
            _, channel, _, final = heapq.heappop(pending_finals)
            yield channel, final

    sample_count, horizon_s = 0, _HORIZON_S + _WINDOW_DELAY_S * is_recording
    with ThreadPoolExecutor(count_usable_cpus()) as pool:
        for block in _join_blocks(blocks, _RECORDING_BATCH_SAMPLES if is_recording else 0):
            enqueue_finals(pool.map(BlockingStream.feed_samples, streams, block))
            sample_count += block.shape[1]
            yield from release_finals(
                max(min(latest_start_s), sample_count / SAMPLE_RATE - horizon_s)
            )
        enqueue_finals(pool.map(BlockingStream.finish_stream, streams))
    yield from release_finals(float("inf"))


def _join_blocks(blocks: Iterable[Samples], min_length: int) -> Iterator[Samples]:
    pending, length = [], 0
    for block in blocks:
        pending.append(block)
        if (length := length + block.shape[1]) >= min_length:
            yield np.hstack(pending)
            pending, length = [], 0
    if pending:
        yield np.hstack(pending)
