"""The path from a stream's input to its decoder's queue: format conversion and backpressure."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from kiku.daemon.streams.realtime_detector import RealtimeDetector
from kiku.dsp.pcm import PcmConverter, RawFormat
from kiku.dsp.resampling import SAMPLE_RATE, Samples

if TYPE_CHECKING:
    from kiku.decoder.pipeline.stream import DecodingStream

_MAX_INLINE_AUDIO_S = 1.0
"""The longest queue for which the energy VAD runs on the event loop."""


class AudioInput:
    """The caller keeps within `free_capacity_s`, and calls all methods on the event loop."""

    def __init__(
        self,
        decoder: DecodingStream,
        raw_format: RawFormat,
        *,
        live: bool | None,
        max_queued_s: float,
        request_dispatch: Callable[[], None],
        on_progress: Callable[[], None],
    ) -> None:
        self.max_queued_s = max_queued_s
        self.realtime = RealtimeDetector(live)
        self.end_reason: str | None = None
        """Set once the stream accepts no more audio."""
        self._decoder = decoder
        self._converter = PcmConverter(raw_format)
        self._request_dispatch = request_dispatch
        self._on_progress = on_progress
        self._progressed = asyncio.Event()
        self._is_decoder_free = False
        """True only if no step is running or requested."""
        self._is_push_scheduled = False

    @property
    def is_open(self) -> bool:
        return self.end_reason is None

    @property
    def queued_s(self) -> float:
        return self._decoder.queued_s + self._converter.buffered_s

    @property
    def free_capacity_s(self) -> float:
        return self.max_queued_s - self.queued_s

    async def wait_for_capacity(self) -> None:
        """Wait until the queue is at most half full."""
        await self._wait_while(lambda: self.free_capacity_s < self.max_queued_s / 2)

    async def wait_until_decoded(self) -> None:
        """Wait until the decoder has consumed the audio that is queued now."""
        self._push_buffered()
        decoder, received_s = self._decoder, self.realtime.received_s
        await self._wait_while(lambda: decoder.has_work and decoder.audio_time <= received_s)

    def write_bytes(self, data: bytes) -> None:
        """Queue `data`, which may end inside a sample. Raises AudioError."""
        if not self.is_open:
            return
        self._converter.buffer_bytes(data)
        if self._converter.buffered_s < self._decoder.missing_s:
            return
        if not (self._can_run_inline and self._decoder.is_idle):
            self._push_buffered()
        elif not self._is_push_scheduled:
            # Messages arrive in batches, and the rest of this one would miss this run of the VAD.
            self._is_push_scheduled = True
            asyncio.get_running_loop().call_soon(self._push_buffered)

    def push_samples(self, samples: Samples) -> None:
        if self.is_open and len(samples):
            self.realtime.record_arrival(
                len(samples) / SAMPLE_RATE, was_idle=not self._decoder.has_work
            )
            self._decoder.push_samples(samples)
            if self._decoder.has_work and not self._skip_silence():
                self.request_step()

    def force_final(self) -> None:
        if self.is_open:
            self._push_buffered()
            self._decoder.force_final()
            self.request_step()

    def close(self, reason: str) -> None:
        if self.is_open:
            self._push_buffered()
            self.push_samples(self._converter.flush_samples())
            self.reject_audio(reason)
            self._decoder.close_input()
            self.request_step()

    def reject_audio(self, reason: str) -> None:
        """Accept no more audio, and wake the coroutines that wait for the queue."""
        self.end_reason = reason
        self._progressed.set()

    def request_step(self) -> None:
        self._is_decoder_free = False
        self._request_dispatch()

    def record_progress(self, *, has_work: bool) -> None:
        """Call this between steps. `has_work` is whether another step will follow."""
        self._is_decoder_free = not has_work
        self.realtime.trim_arrivals(self._decoder.queued_s)
        self._progressed.set()
        self._on_progress()

    async def _wait_while(self, condition: Callable[[], bool]) -> None:
        while self.is_open and condition():
            self._progressed.clear()
            await self._progressed.wait()

    def _push_buffered(self) -> None:
        self._is_push_scheduled = False
        self.push_samples(self._converter.convert_buffer())

    @property
    def _can_run_inline(self) -> bool:
        is_short = self.queued_s <= _MAX_INLINE_AUDIO_S
        return self._is_decoder_free and self.realtime.is_live and is_short

    def _skip_silence(self) -> bool:
        """Run the energy VAD inline, which costs less than a thread switch.

        Return whether that has left the decoder without work.
        """
        if is_done := self._can_run_inline and self._decoder.skip_silence():
            self.record_progress(has_work=False)
        return is_done
