"""The encoder's state for one stream between steps."""

import copy

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.gemm_microkernels import HALF_COLUMNS, TILE_COLUMNS
from kiku.decoder.models.neural.int8 import Floats, allocate_aligned
from kiku.decoder.models.parakeet.network.weights import EncoderWeights, Halves

SINK_COUNT = 2
"""A stream's first frames, which are never dropped. They are attention sinks (Xiao et al., 2024):
without them, the model often adds a word at the end of a chunk, such as one more digit."""


class EncoderCache:
    """Each layer's keys, values and convolution inputs, as 16-bit floats. Not thread-safe.

    Old frames are dropped in blocks of 16, so it holds `context_frames` plus up to 15. The sinks
    then replace the oldest of those.
    """

    def __init__(self, weights: EncoderWeights, context_frames: int, layer_count: int) -> None:
        _, _, head_count, size, _ = weights.positions.shape
        self._context_frames = context_frames
        self._convolution_context = weights.layers.depthwise.shape[1] // 2 - 1
        self.committed_count = 0
        self.context_count = 0
        """The newest committed frames, which the next step attends to."""
        self.pending_count = 0
        """The frames of the last step that are not committed."""
        self.midway_count = 0
        """The frames after the committed ones that skip the lower layers in the next step."""
        self._midway: Floats = np.empty((2, 0, head_count * size), np.float32)
        self.keys = allocate_aligned((layer_count, head_count, 0, size, HALF_COLUMNS), np.uint16)
        self.values = allocate_aligned((layer_count, head_count, 0, size), np.uint16)
        self.convolution = allocate_aligned(
            (layer_count, self._convolution_context, head_count * size), np.uint16
        )

    @property
    def size_bytes(self) -> int:
        return sum(each.nbytes for each in (self.keys, self.values, self.convolution, self._midway))

    def copy_and_commit(
        self, frame_count: int, new_count: int = 0, midway_count: int = 0
    ) -> EncoderCache:
        """Return a copy with `frame_count` frames committed, and capacity for `new_count` more."""
        duplicate = copy.copy(self)
        dropped_count = duplicate._update_counts(frame_count, midway_count)
        end, new_count = (
            dropped_count + duplicate.context_count + midway_count,
            max(new_count, midway_count),
        )
        kept = slice(dropped_count // HALF_COLUMNS, -(-end // HALF_COLUMNS))
        capacity = _round_to_tile(duplicate.context_count + new_count)
        duplicate.keys = _resize_axis(self.keys[:, :, kept], 2, capacity // HALF_COLUMNS)
        duplicate.values = _resize_axis(self.values[:, :, dropped_count:end], 2, capacity)
        if dropped_count:
            duplicate._restore_sinks(self._copy_sinks())
        input_count = self._convolution_context + midway_count
        inputs = self.convolution[:, frame_count : frame_count + input_count]
        duplicate.convolution = _resize_axis(
            inputs, 1, self._convolution_context + _round_to_tile(new_count)
        )
        return duplicate

    def commit_frames(self, frame_count: int, midway_count: int = 0) -> None:
        """Keep the first `frame_count` frames of the last step. The next step encodes the others
        again.

        The first `midway_count` of those then pass through the upper layers only.
        """
        dropped_count = self._update_counts(frame_count, midway_count)
        input_count, key_count = (
            self._convolution_context + midway_count,
            self.context_count + midway_count,
        )
        self.convolution[:, :input_count] = self.convolution[
            :, frame_count : frame_count + input_count
        ]
        if dropped_count:
            sinks = self._copy_sinks()
            _shift_frames(self.keys, dropped_count // HALF_COLUMNS, -(-key_count // HALF_COLUMNS))
            _shift_frames(self.values, dropped_count, key_count)
            self._restore_sinks(sinks)

    def compact_frames(self, indices: NDArray[np.intp]) -> None:
        """Move the keys and values of the frames at `indices` to the front, in that order."""
        blocks, columns = np.divmod([np.arange(len(indices)), indices], HALF_COLUMNS)
        self.keys[:, :, blocks[0], :, columns[0]] = self.keys[:, :, blocks[1], :, columns[1]]
        self.values[:, :, : len(indices)] = self.values[:, :, indices]

    def append_midway_frames(self, arrays: Floats) -> Floats:
        """Append the lower layers' new outputs to the stored midway frames, and return them all.

        `arrays` stacks the states, the queries and any taps. Taps must have been stored too.
        """
        stored = [self._midway[: len(arrays), : self.midway_count]] if self.midway_count else []
        self._midway = np.hstack([*stored, arrays])
        self.midway_count = 0
        return self._midway

    def _copy_sinks(self) -> tuple[Halves, Halves]:
        return self.keys[:, :, 0, :, :SINK_COUNT].copy(), self.values[:, :, :SINK_COUNT].copy()

    def _restore_sinks(self, sinks: tuple[Halves, Halves]) -> None:
        self.keys[:, :, 0, :, :SINK_COUNT], self.values[:, :, :SINK_COUNT] = sinks

    def _update_counts(self, frame_count: int, midway_count: int) -> int:
        """Update the counts and the midway frames, and return the number of old frames to drop."""
        if not 0 <= frame_count <= self.pending_count - midway_count:
            raise ValueError(
                f"cannot settle {frame_count} of {self.pending_count} frames, and keep "
                f"{midway_count} midway"
            )
        self._midway = self._midway[:, frame_count : frame_count + midway_count].copy()
        excess_count = max(self.context_count + frame_count - self._context_frames, 0)
        dropped_count = excess_count - excess_count % HALF_COLUMNS
        self.committed_count += frame_count
        self.context_count += frame_count - dropped_count
        self.pending_count, self.midway_count = 0, midway_count
        return dropped_count

    def reserve_capacity(self, frame_count: int) -> None:
        """Resize the buffers for a step of `frame_count` frames. Excess capacity is released."""
        if frame_count < self.midway_count:
            raise ValueError(
                f"a step of {frame_count} frames cannot hold the {self.midway_count} kept"
            )
        self.pending_count = frame_count
        capacity = _round_to_tile(self.context_count + frame_count)
        if not capacity <= self.values.shape[2] <= capacity + TILE_COLUMNS:
            self.keys = _resize_axis(self.keys, 2, capacity // HALF_COLUMNS)
            self.values = _resize_axis(self.values, 2, capacity)
        capacity = self._convolution_context + _round_to_tile(frame_count)
        if not capacity <= self.convolution.shape[1] <= capacity + TILE_COLUMNS:
            self.convolution = _resize_axis(self.convolution, 1, capacity)


def _round_to_tile(frame_count: int) -> int:
    return frame_count + -frame_count % TILE_COLUMNS


def _shift_frames(array: Halves, offset: int, count: int) -> None:
    array[:, :, :count] = array[:, :, offset : offset + count]


def _resize_axis(array: Halves, axis: int, length: int) -> Halves:
    resized = allocate_aligned((*array.shape[:axis], length, *array.shape[axis + 1 :]), np.uint16)
    common = (slice(None),) * axis + (slice(min(length, array.shape[axis])),)
    resized[common] = array[common]
    return resized
