"""Finds foreground speech amid quieter background speech."""

import numpy as np

from kiku.dsp.resampling import SAMPLE_RATE, Samples

_BLOCK_SAMPLES = SAMPLE_RATE // 20
_MIN_CONTRAST_DB = 12.0  # the stressed syllables of one speaker seldom differ by more
_MAX_GAP_BLOCKS, _MAX_SPAN_BLOCKS, _MARGIN_BLOCKS = 16, 60, 3  # in blocks


def find_foreground(samples: Samples) -> slice | None:
    """Return the highest-energy sample range, if it is short and all the rest is much quieter."""
    blocks = samples[: len(samples) // _BLOCK_SAMPLES * _BLOCK_SAMPLES].reshape(-1, _BLOCK_SAMPLES)
    if not len(blocks):
        return None
    power = np.square(blocks).mean(axis=1)
    peak_blocks = np.flatnonzero(power >= power.max() * 10 ** (-_MIN_CONTRAST_DB / 10))
    first, end = (
        max(peak_blocks[0] - _MARGIN_BLOCKS, 0),
        min(peak_blocks[-1] + 1 + _MARGIN_BLOCKS, len(blocks)),
    )
    if np.diff(peak_blocks).max(initial=0) > _MAX_GAP_BLOCKS or end - first > _MAX_SPAN_BLOCKS:
        return None
    return slice(int(first) * _BLOCK_SAMPLES, int(end) * _BLOCK_SAMPLES)
