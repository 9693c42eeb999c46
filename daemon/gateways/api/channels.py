"""Writes a client's audio to one stream, or to one stream per channel."""

import asyncio
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kiku.clients.messages import Event, SpeechEndEvent, SpeechStartEvent, TranscriptEvent
from kiku.clients.requests import Open
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.gateway_stream import GatewayStream
from kiku.daemon.streams.manager import StreamManager
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import Samples


class ChannelStreams:
    """`on_event` gets the channel index and the event, with timestamps in client time."""

    def __init__(
        self,
        manager: StreamManager,
        request: Open,
        on_event: Callable[[int, Event], None],
        on_progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.streams: list[GatewayStream] = []
        self._manager = manager
        self._request = request
        self._on_event = on_event
        self._on_progress = on_progress
        self._partial_frame = b""

    @property
    def has_stream(self) -> bool:
        return any(stream.has_stream for stream in self.streams)

    @property
    def failure(self) -> RequestError | None:
        return next((stream.state.failure for stream in self.streams if stream.state.failure), None)

    async def open_streams(self, count: int) -> None:
        """Open streams until there are `count`. Raises RequestError, like the methods below."""
        if count > (max_streams := self._manager.settings.limits.max_streams):
            raise RequestError(
                "bad_request", f"{count} channels exceed limits.max_streams, {max_streams}"
            )
        while (index := len(self.streams)) < count:
            stream = GatewayStream(
                self._manager, self._request.stream, functools.partial(self._handle_event, index)
            )
            stream.request = self._request
            stream.on_progress = functools.partial(self._on_progress, index)
            self.streams.append(stream)
            await stream.ensure_stream()

    async def push_block(self, block: Samples) -> None:
        """`block` has the shape (channels, samples)."""
        await self.open_streams(len(block))
        for stream, samples in zip(self.streams, block, strict=False):
            await stream.push_samples(samples)

    async def write_interleaved(self, data: bytes, raw_format: RawFormat) -> None:
        """Deinterleave PCM into the channels' streams. `data` may end inside a frame."""
        await self.open_streams(raw_format.channels)
        data = self._partial_frame + data
        complete_bytes = len(data) - len(data) % raw_format.frame_bytes
        self._partial_frame = data[complete_bytes:]
        mono = dataclasses.replace(raw_format, channels=1)
        frames = np.frombuffer(data[:complete_bytes], f"V{mono.frame_bytes}").reshape(
            -1, raw_format.channels
        )
        for start in range(0, len(frames), mono.rate):  # Keeps the channels synchronized.
            for stream, column in zip(
                self.streams, frames[start : start + mono.rate].T, strict=False
            ):
                await stream.write_pcm(column.tobytes(), mono)

    async def change_words(self, words: str | None) -> None:
        request = dataclasses.replace(self._request, words=words)
        for stream in self.streams:
            await stream.apply_request(request)
        self._request = request

    async def force_finals(self) -> None:
        await asyncio.gather(*(stream.force_final() for stream in self.streams))

    async def finish_streams(self, reason: str = "closed") -> None:
        await asyncio.gather(*(stream.finish_stream(reason) for stream in self.streams))

    def _handle_event(self, index: int, event: Event) -> None:
        self._on_event(index, shift_to_client_time(event, self.streams[index].state.offset_s))


def shift_to_client_time(event: Event, offset_s: float) -> Event:
    """Shift the timestamps by `offset_s`. A stream opened after an idle timeout starts at 0."""
    if not offset_s:
        return event

    def shift_fields(source: object, *names: str) -> dict[str, Any]:
        return {name: round(getattr(source, name) + offset_s, 3) for name in names}

    changes = shift_fields(event, "audio_time")
    if isinstance(event, TranscriptEvent):
        words = (
            dataclasses.replace(word, **shift_fields(word, "start", "end")) for word in event.words
        )
        changes["words"] = tuple(words)
    elif isinstance(event, SpeechStartEvent):
        changes |= shift_fields(event, "start")
    elif isinstance(event, SpeechEndEvent):
        changes |= shift_fields(event, "start", "end")
    return dataclasses.replace(event, **changes)
