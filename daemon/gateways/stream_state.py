"""Tracks the decoding of a client's audio across its successive streams."""

import asyncio
from typing import TYPE_CHECKING

from kiku.clients.messages import EndEvent, Event, WarningEvent
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.gateway import create_stopping_error
from kiku.daemon.streams.stream import ServedStream

if TYPE_CHECKING:
    from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings


class StreamState:
    """Times are in client time, which counts from the connection's first audio."""

    def __init__(self) -> None:
        self.stream: ServedStream | None = None
        self.offset_s = 0.0
        """The start of the current stream."""
        self.decoded_s = 0.0
        """The end of the audio that the decoder has processed."""
        self.last_embeddings: WordEmbeddings | None = None
        """The speaker embeddings of the latest final, if diarization is on."""
        self.failure: RequestError | None = None
        """The error with which the daemon ended the stream."""
        self.has_work = False
        """Whether a decoding step is queued or running."""
        self._last_warning = ""
        self._changed = asyncio.Event()

    @property
    def is_idle(self) -> bool:
        """Whether every event for the audio so far has been delivered."""
        stream = self.stream
        if stream is None or stream.ended.is_set():
            return True
        return stream.is_open and not self.has_work and stream.next_final_s is None

    @property
    def next_final_s(self) -> float | None:
        """The endpoint of the oldest utterance whose final is pending."""
        if self.stream is None or (final_s := self.stream.next_final_s) is None:
            return None
        return self.offset_s + final_s

    async def wait_until_idle(self) -> None:
        while not self.is_idle:
            self._changed.clear()
            await self._changed.wait()

    def replace_stream(self, stream: ServedStream) -> None:
        if self.stream:
            self.offset_s += self.stream.audio_time
        self.stream, self.has_work = stream, False

    def record_step(self) -> None:
        """Call it between steps: `stream.has_work` does not count a step that is running."""
        assert self.stream is not None
        self.has_work = self.stream.has_work
        self.decoded_s = self.offset_s + self.stream.audio_time

    def record_embeddings(self, embeddings: WordEmbeddings | None) -> None:
        self.last_embeddings = embeddings

    def record_event(self, event: Event) -> None:
        if isinstance(event, WarningEvent):
            self._last_warning = event.message
        elif isinstance(event, EndEvent):
            if event.reason == "shutdown":
                self.failure = create_stopping_error()
            elif event.reason == "error" and not self.failure:
                self.failure = RequestError("failed", self._last_warning)
        self.notify_waiters()

    def notify_waiters(self) -> None:
        self._changed.set()
