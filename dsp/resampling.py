"""Resamples any rate to the models' 16 kHz."""

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.errors import AudioError

type Samples = NDArray[np.float32]

SAMPLE_RATE = 16000
MIN_RATE = 4000
MAX_RATE = 384000


def check_rate(rate: int) -> None:
    if not isinstance(rate, int | np.integer) or not MIN_RATE <= rate <= MAX_RATE:
        raise AudioError(
            f"a sample rate of {rate!r:.20} is not supported; "
            f"use an integer number of Hz from {MIN_RATE} to {MAX_RATE}"
        )


class Resampler:
    """A streaming resampler for one channel. The output does not depend on the chunk sizes.

    It uses FFmpeg's polyphase filter, whose delay is 1 to 2 ms. soxr works in FFT blocks, with a
    delay of 40 to 120 ms, which is too much for a live transcript.
    """

    def __init__(self, rate: int) -> None:
        check_rate(rate)
        self._rate = int(rate)
        self._filter = None if rate == SAMPLE_RATE else _Filter(self._rate)
        self._input_count = 0
        self._output_count = 0

    def feed_samples(self, samples: Samples) -> Samples:
        samples = np.ascontiguousarray(samples, dtype=np.float32)
        if self._filter is None or not len(samples):
            return samples
        resampled = self._filter.filter_samples(samples)
        self._input_count += len(samples)
        self._output_count += len(resampled)
        return resampled

    def flush_samples(self) -> Samples:
        """Return the remaining samples, and reset the resampler for a new recording.

        The total output then has the input's duration, to the nearest sample.
        """
        if self._filter is None or not self._input_count:
            return np.zeros(0, np.float32)
        remaining_count = (
            self._input_count * SAMPLE_RATE + self._rate // 2
        ) // self._rate - self._output_count
        remaining = self._filter.filter_samples(np.zeros(self._rate // 20, np.float32))[
            :remaining_count
        ]
        self._filter = _Filter(self._rate)
        self._input_count = self._output_count = 0
        return remaining


class _Filter:
    def __init__(self, rate: int) -> None:
        import av.filter  # Lazy, so 16 kHz audio does not load FFmpeg.

        self._rate = rate
        self._graph = av.filter.Graph()
        self._graph.threads = 1  # The default is a thread per core, for every stream.
        self._graph.link_nodes(
            self._graph.add("abuffer", f"sample_rate={rate}:sample_fmt=flt:channel_layout=mono"),
            self._graph.add("aresample", f"{SAMPLE_RATE}:filter_size=64"),
            self._graph.add("abuffersink"),
        ).configure()

    def filter_samples(self, samples: Samples) -> Samples:
        import av

        frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
        frame.sample_rate = self._rate
        self._graph.push(frame)
        chunks = [np.zeros(0, np.float32)]
        while True:
            try:
                chunks.append(self._graph.pull().to_ndarray()[0])
            except BlockingIOError:
                return np.concatenate(chunks)
