"""Downmixes to mono without cancelling speech that has opposite polarity across channels."""

import numpy as np

from kiku.dsp.resampling import Samples

FRAME_S = 0.01
# Shorter tracks a polarity change sooner; longer is more stable with spaced microphones.
TIME_CONSTANT_S = 1.0
INVERSION_THRESHOLD = -0.5


class Downmixer:
    """Averages the channels, after inverting those that are anticorrelated with an earlier one.

    The stream is divided into fixed frames, and a frame's signs depend only on earlier frames. So
    there is no delay, and the output does not depend on the block sizes.
    """

    def __init__(self, channels: int, rate: int) -> None:
        self._frame = np.zeros((channels, round(rate * FRAME_S)))
        self._filled_count = 0
        self._covariance = np.zeros((channels, channels))
        self._signs = np.ones(channels, np.float32)
        self._gains = np.ones(self._frame.shape, np.float32)

    def mix_block(self, block: Samples) -> Samples:
        """Return the mono mix of `block`, which is shaped (channels, samples)."""
        channels, sample_count = block.shape
        if channels == 1:
            return np.ascontiguousarray(block[0])
        signed = np.empty(block.shape, np.float32)
        start = 0
        while start < sample_count:
            copy_count = min(self._frame.shape[1] - self._filled_count, sample_count - start)
            block_slice = slice(start, start + copy_count)
            frame_slice = slice(self._filled_count, self._filled_count + copy_count)
            self._frame[:, frame_slice] = block[:, block_slice]
            np.multiply(
                block[:, block_slice], self._gains[:, frame_slice], out=signed[:, block_slice]
            )
            start += copy_count
            self._filled_count += copy_count
            if self._filled_count == self._frame.shape[1]:
                self._update_signs()
        mixed: Samples = signed[0]
        for channel in signed[1:]:  # np.sum's summation order depends on the block's shape.
            mixed += channel
        return mixed / np.float32(channels)

    def _update_signs(self) -> None:
        centred = self._frame - self._frame.mean(axis=1, keepdims=True)
        self._covariance *= 1 - FRAME_S / TIME_CONSTANT_S
        self._covariance += centred @ centred.T
        self._filled_count = 0
        self._gains[:] = self._signs[:, None]

        deviation = np.sqrt(self._covariance.diagonal()) + 1e-30
        correlation = self._covariance / deviation / deviation[:, None]
        for channel in range(1, len(self._signs)):
            reference_channel = np.abs(correlation[channel, :channel]).argmax()
            sign = self._signs[channel]
            if (
                correlation[channel, reference_channel] * sign * self._signs[reference_channel]
                < INVERSION_THRESHOLD
            ):
                self._signs[channel] = -sign
                # Crossfade, because an abrupt sign change would click.
                self._gains[channel] = np.linspace(sign, -sign, self._frame.shape[1])
