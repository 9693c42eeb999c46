"""Lays out the frames of several streams as the rows of one batch, for the encoder's kernels."""

from collections.abc import Sequence

import numpy as np

from kiku.decoder.models.neural.int8 import Floats, allocate_aligned
from kiku.decoder.models.parakeet.network.conformer import STREAM, Batch
from kiku.decoder.models.parakeet.network.encoder_cache import EncoderCache
from kiku.decoder.models.parakeet.network.subsampling import MELS_PER_FRAME
from kiku.decoder.models.parakeet.network.weights import MAX_FRAMES, EncoderWeights


def create_batch(
    weights: EncoderWeights,
    caches: Sequence[EncoderCache],
    mels: Sequence[Floats],
    layers: Sequence[int],
) -> Batch:
    """Create a batch that holds raw addresses, so the caller must keep `caches` and `mels`
    alive."""
    layer_count, _, _, width = weights.layers.norms.shape
    if not all(1 <= layer <= layer_count for layer in layers):
        raise ValueError(f"the encoder's layers are 1 to {layer_count}")
    if len({id(cache) for cache in caches}) < len(caches):
        raise ValueError("a stream can be in a batch only once")
    streams, row_count = [], 0
    for cache, mel in zip(caches, mels, strict=True):
        skipped_count = min(cache.committed_count, 1)
        frame_count = max(-(-len(mel) // MELS_PER_FRAME) - skipped_count, 0)
        if cache.context_count + frame_count > MAX_FRAMES:
            raise ValueError(f"the encoder takes at most {MAX_FRAMES} frames at once")
        cache.reserve_capacity(frame_count)
        fields = {
            "first_row": row_count,
            "row_count": frame_count,
            "mel": mel.ctypes.data,
            "mel_count": len(mel),
            "skipped_count": skipped_count,
            "past_count": cache.context_count,
            "layer_count": len(cache.values),
            "capacity": cache.values.shape[2],
            "keys": cache.keys.ctypes.data,
            "values": cache.values.ctypes.data,
            "convolution_capacity": cache.convolution.shape[1],
            "convolution": cache.convolution.ctypes.data,
        }
        streams.append(tuple(fields[name] for name in STREAM.names or ()))
        row_count += frame_count
    return Batch(
        np.array(streams, STREAM),
        allocate_aligned((row_count, width)),
        allocate_aligned((row_count, width)),
        allocate_aligned((row_count, len(weights.projection.bias))),
        np.array(layers, np.intp),
        allocate_aligned((len(layers), row_count, width)),
    )


def create_lower_batch(batch: Batch, caches: Sequence[EncoderCache]) -> Batch:
    """Return a view of `batch` without the caches' midway frames, which count as left context."""
    streams, midway_count = (
        batch.streams.copy(),
        np.array([each.midway_count for each in caches], np.intp),
    )
    streams["row_count"] -= midway_count
    streams["first_row"] = np.cumsum(streams["row_count"]) - streams["row_count"]
    streams["skipped_count"] += midway_count
    streams["past_count"] += midway_count
    streams["convolution"] += midway_count * batch.hidden.shape[1] * np.dtype(np.uint16).itemsize
    return batch._replace(streams=streams)


def get_stream_rows(batch: Batch) -> list[slice]:
    """Return the rows of each stream."""
    return [slice(first, first + n) for first, n in batch.streams[["first_row", "row_count"]]]
