"""Writes one client's audio to the daemon's streams."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from kiku.clients.messages import EndEvent, Event
from kiku.clients.requests import Open
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.idle_timer import IdleTimer
from kiku.daemon.gateways.pcm_buffer import PcmBuffer
from kiku.daemon.gateways.realtime_detector import ClientRealtimeDetector
from kiku.daemon.gateways.stream_state import StreamState
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.streams.stream import ServedStream
from kiku.daemon.words.overrides import Overrides
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import SAMPLE_RATE, Samples

MIN_PUSH_S = 0.05
"""Shorter messages are coalesced, since a decoder wakeup costs more than decoding one of them."""


class GatewayStream:
    """Opens a stream on demand.

    Gateway clients send no heartbeats. So after `limits.sender_timeout_s` without audio the stream
    ends with its finals, unless `keeps_idle_stream` is set, and later audio opens another.
    """

    def __init__(
        self,
        manager: StreamManager,
        source: str,
        on_event: Callable[[Event], None],
        *,
        keeps_idle_stream: bool = False,
        consumes_partials: bool = True,
    ) -> None:
        self.request = Open(stream=source, live=True)
        """The options of the next stream."""
        self.phrases: Sequence[str] | None = None
        self.state = StreamState()
        self.realtime_detector = ClientRealtimeDetector()
        self.on_progress: Callable[[], None] = lambda: None
        """Called after the events of each step, and after each final, even an unpublished one."""
        self._keeps_idle_stream = keeps_idle_stream
        self._consumes_partials = consumes_partials
        self._manager = manager
        self._source = source
        self._on_event = on_event
        self._pcm = PcmBuffer(RawFormat())
        self._withhold_after_s = math.inf
        self._idle_timer = IdleTimer(
            lambda: manager.settings.limits.sender_timeout_s,
            lambda: self.state.is_idle,
            lambda: self._close_stream("closed"),
        )

    @property
    def stream(self) -> ServedStream | None:
        """The latest stream, which may have ended."""
        return self.state.stream

    @property
    def has_stream(self) -> bool:
        return self.stream is not None and not self.stream.ended.is_set()

    async def ensure_stream(self) -> ServedStream:
        """Return the open stream, or open one.

        Raises RequestError if that fails, or after the last final of a stream that the daemon
        ended.
        """
        if stream := self.stream:
            if stream.is_open:
                return stream
            await stream.ended.wait()
            if self.state.failure:
                raise self.state.failure
        return await self._open_stream(self.request)

    async def write_pcm(self, data: bytes, raw_format: RawFormat) -> None:
        """Write PCM, waiting while the stream's queue is full. Raises RequestError."""
        chunk_bytes = raw_format.bytes_per_second // 2
        for start in range(0, len(data), chunk_bytes):
            await self._wait_for_capacity()
            if raw_format != self._pcm.raw_format:
                self._flush_buffer()
                self._pcm = PcmBuffer(raw_format)
            self._pcm.append_bytes(data[start : start + chunk_bytes])
            self._idle_timer.reset()
            if self._pcm.duration_s >= MIN_PUSH_S:
                self._push_buffer()

    async def push_samples(self, samples: Samples) -> None:
        """Like `write_pcm`, for decoded samples."""
        for start in range(0, len(samples), SAMPLE_RATE // 2):
            chunk = samples[start : start + SAMPLE_RATE // 2]
            self._push_to_stream(await self._wait_for_capacity(), chunk, len(chunk) / SAMPLE_RATE)

    def push_silence(self, duration_s: float) -> None:
        """Append silence to an open stream, in place of a pause that the client did not send."""
        self._push_buffer()
        if self.stream and self.stream.is_open:
            samples = np.zeros(round(duration_s * SAMPLE_RATE), np.float32)
            self._push_to_stream(self.stream, samples, duration_s)

    async def apply_request(self, request: Open) -> None:
        """Apply `request` to later audio. Any change but `words` and `language` ends the utterance.

        Raises RequestError if `request` is invalid, and keeps the old one. A full or overloaded
        daemon does not reject it: without a stream, the next audio opens one.
        """
        old_request = self.request
        if request == old_request:
            return
        has_same_options = old_request == dataclasses.replace(
            request, words=old_request.words, language=old_request.language
        )
        overrides = Overrides(words=request.words or "", language=request.language or "")
        if not (self.stream and self.stream.is_open):
            await self._manager.validate_overrides(request.stream, overrides)
        elif has_same_options:
            await self._manager.configure_stream(self.stream, overrides)
        else:
            self._flush_buffer()
            await self._open_stream(request, replaces=self.stream)
        self.request = request

    def withhold_transcripts(self, after_s: float) -> None:
        """Call `withhold_transcripts` on this stream and later ones. `after_s` is client time."""
        self._withhold_after_s = after_s
        if self.stream:
            self.stream.withhold_transcripts(after_s - self.state.offset_s)

    def discard_withheld_finals(self) -> None:
        if self.stream:
            self.stream.discard_withheld_finals()

    def keep_alive(self) -> None:
        self._idle_timer.reset()

    async def wait_until_idle(self) -> None:
        await self.state.wait_until_idle()
        self.realtime_detector.ready_time = time.monotonic()

    async def force_final(self) -> None:
        """End the open utterance, and wait for its final."""
        if self.stream:
            self._push_buffer()
            self.stream.force_final()
            self.state.has_work = True
        await self.wait_until_idle()

    async def finish_stream(self, reason: str = "closed") -> None:
        """Close the stream, and wait until it has ended."""
        self._close_stream(reason)
        await self.wait_until_idle()

    async def _open_stream(
        self, request: Open, replaces: ServedStream | None = None
    ) -> ServedStream:
        stream = await self._manager.open_stream(
            request,
            self._source,
            phrases=self.phrases,
            rename=True,
            evictable=not self._keeps_idle_stream,
            replaces=replaces,
            consumes_partials=self._consumes_partials,
        )
        if self.stream:
            stream.inherit_redaction_context(self.stream)
        self.state.replace_stream(stream)
        stream.on_event, stream.on_progress = self._handle_event, self._handle_step
        stream.on_final_pass, stream.on_embeddings = (
            self._report_progress,
            self.state.record_embeddings,
        )
        self.withhold_transcripts(self._withhold_after_s)
        if not self._keeps_idle_stream:
            self._idle_timer.start()
        return stream

    async def _wait_for_capacity(self) -> ServedStream:
        await (await self.ensure_stream()).wait_for_capacity()
        return await self.ensure_stream()  # The stream may have ended meanwhile.

    def _close_stream(self, reason: str) -> None:
        if self.stream and self.stream.is_open:
            self._flush_buffer()
            self.stream.close(reason)

    def _flush_buffer(self) -> None:
        self._push_buffer()
        if (samples := self._pcm.flush_converter()) is not None and self.stream:
            self.stream.push_samples(samples)

    def _push_buffer(self) -> None:
        data, stream = self._pcm.pop_frames(), self.stream
        if not (data and stream and stream.is_open):
            return
        try:
            samples = self._pcm.convert_frames(data)
        except RequestError as error:
            self.state.failure = error
            stream.publish_warning(error.code, str(error))
            stream.close("error")
            return
        self._push_to_stream(stream, samples, len(data) / self._pcm.raw_format.bytes_per_second)

    def _push_to_stream(self, stream: ServedStream, samples: Samples, duration_s: float) -> None:
        self._idle_timer.reset()
        if self.request.live:
            now = time.monotonic()
            self.realtime_detector.record_arrival(duration_s, now, was_idle=not self.state.has_work)
            self.realtime_detector.ready_time, stream.realtime.is_live = (
                now,
                self.realtime_detector.is_live,
            )
        stream.push_samples(samples)
        self.state.has_work |= stream.has_work

    def _handle_step(self) -> None:
        self.state.record_step()
        self._idle_timer.reset()
        self._report_progress()

    def _report_progress(self) -> None:
        self.on_progress()
        self.state.notify_waiters()

    def _handle_event(self, event: Event) -> None:
        if isinstance(event, EndEvent):
            self._idle_timer.cancel()
        self.state.record_event(event)
        self._on_event(event)
