"""The sending end of a stream."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncGenerator
from typing import Any, Self

from kiku.clients.connection import Connection
from kiku.clients.discovery import log
from kiku.clients.errors import ClientError
from kiku.clients.limits import HEARTBEAT_INTERVAL_S
from kiku.clients.lines import Lines, join_optional_lines
from kiku.clients.messages import EndEvent, FinalEvent, WarningEvent
from kiku.clients.requests import (
    Audio,
    Close,
    Configure,
    Configured,
    Credit,
    ErrorReply,
    Flush,
    Heartbeat,
    Open,
    Opened,
)

_MAX_CHUNK_BYTES = 32_000
_MAX_UNREAD_FINALS = 1000
_ARRAY_ENCODINGS = {"h": "s16le", "i": "s32le", "f": "f32le", "d": "f64le"}
_CONFIGURE_ERROR_CODES = (
    "bad_words",
    "bad_grammar",
    "bad_language",
    "bad_expect",
    "overloaded",
    "failed",
)
"""Error codes that reject a `configure` request and leave the stream open."""
_END_REASON_MESSAGES = {
    "shutdown": "the daemon is stopping",
    "sender_lost": "this sender was silent for too long",
}


class AsyncSender:
    """An open stream, from `AsyncClient.open_stream`. Its warnings go to the logger "kiku"."""

    def __init__(self, connection: Connection, request: Open, opened: Opened) -> None:
        self.stream_id = opened.stream_id
        """The `stream_id` of this stream's events."""
        self._connection = connection
        self._request = request
        self._credit = opened.credit
        self._sent_byte_count = 0
        self._write_lock = asyncio.Lock()
        self._state_changed = asyncio.Event()
        self._pending_configures: deque[asyncio.Future[Configured | ErrorReply]] = deque()
        self._finals: deque[FinalEvent] = deque(maxlen=_MAX_UNREAD_FINALS)
        self._is_closed = False
        self._error: ClientError | None = None
        self._connection_task = asyncio.create_task(self._run_connection())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        with contextlib.suppress(ClientError) if exception_type else contextlib.nullcontext():
            await self.close()

    async def write(self, audio: Any) -> None:
        """Send an array, or bytes split at any offset. Waits while the stream has no credit."""
        data = self._serialize_audio(audio)
        async with self._write_lock:
            start = 0
            while start < len(data):
                self._check_open()
                if chunk_size := min(self._credit - self._sent_byte_count, _MAX_CHUNK_BYTES):
                    chunk = data[start : start + chunk_size]
                    start += len(chunk)
                    self._sent_byte_count += len(chunk)
                    await self._connection.send_request(Audio(), chunk)
                else:
                    self._state_changed.clear()
                    await self._state_changed.wait()
        await asyncio.sleep(0)  # A caller's tight loop must not starve the heartbeat task.

    async def flush(self) -> None:
        """End the open utterance after the audio written so far, without waiting for a pause."""
        async with self._write_lock:
            self._check_open()
            await self._connection.send_request(Flush())

    async def configure(
        self,
        *,
        words: Lines | None = None,
        grammar: Lines | None = None,
        language: str | None = None,
        expect: str | None = None,
    ) -> None:
        """Replace the stream's words, grammar, language or expected answer, for later utterances.

        None keeps that part, and "" clears it. If one is rejected, none of them changes.
        """
        request = Configure(
            words=join_optional_lines(words),
            grammar=join_optional_lines(grammar),
            language=language,
            expect=expect,
        )
        async with self._write_lock:
            self._check_open()
            await self._connection.send_request(request)
            self._pending_configures.append(
                reply_future := asyncio.get_running_loop().create_future()
            )
            await asyncio.wait(
                [reply_future, self._connection_task], return_when=asyncio.FIRST_COMPLETED
            )
            self._check_open()
        if isinstance(response := reply_future.result(), ErrorReply):
            raise ClientError(response.message, code=response.code)

    async def receive_finals(self) -> AsyncGenerator[FinalEvent]:
        """Yield the unread finals of the utterances under `expect`, until the stream has ended.

        They have their `value` even under redaction. The last 1,000 unread ones are kept.
        """
        while self._finals or not self._connection_task.done():
            if self._finals:
                yield self._finals.popleft()
            else:
                self._state_changed.clear()
                await self._state_changed.wait()

    async def close(self) -> None:
        """Return once the last final is published. Raises ClientError if the stream was aborted."""
        try:
            async with self._write_lock:
                if not self._is_closed and not self._connection_task.done():
                    self._is_closed = True
                    await self._connection.send_request(Close())
            await asyncio.wait([self._connection_task])
        finally:
            self._connection_task.cancel()
        if self._error:
            raise self._error

    def _check_open(self) -> None:
        if self._error:
            raise self._error
        if self._is_closed or self._connection_task.done():
            raise ClientError(f"the stream {self._request.stream} is closed", code="no_stream")

    def _serialize_audio(self, audio: Any) -> bytes:
        view = memoryview(audio)
        array_encoding = _ARRAY_ENCODINGS.get(view.format.lstrip("<=@"), view.format)
        if view.itemsize > 1 and array_encoding != self._request.encoding:
            raise ClientError(
                f"this array contains {array_encoding} samples, but the stream's encoding is "
                f"{self._request.encoding}; convert it, or open the stream with its encoding",
                code="bad_audio",
            )
        if view.ndim > 1 and view.itemsize > 1 and (view.shape or ())[-1] != self._request.channels:
            raise ClientError(
                f"this array has the shape {view.shape}; give (samples, {self._request.channels})",
                code="bad_audio",
            )
        return view.tobytes()

    async def _run_connection(self) -> None:
        heartbeat_task = asyncio.create_task(self._send_heartbeats())
        try:
            await self._receive_responses()
        except ClientError as error:
            self._error = error
        finally:
            heartbeat_task.cancel()
            self._connection.close()
            self._state_changed.set()

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_INTERVAL_S)
            await self._connection.send_request(Heartbeat())

    async def _receive_responses(self) -> None:
        first_error = None
        while not isinstance(response := await self._connection.receive_response(), EndEvent):
            if isinstance(response, Credit):
                self._credit = max(self._credit, response.credit)
                self._state_changed.set()
            elif self._pending_configures and (
                isinstance(response, Configured)
                or (isinstance(response, ErrorReply) and response.code in _CONFIGURE_ERROR_CODES)
            ):
                self._pending_configures.popleft().set_result(response)
            elif isinstance(response, ErrorReply):
                first_error = first_error or ClientError(response.message, code=response.code)
            elif isinstance(response, FinalEvent):
                self._finals.append(response)
                self._state_changed.set()
            elif isinstance(response, WarningEvent):
                log.warning("%s: %s", response.stream, response.message)
        if first_error or response.reason != "closed":
            cause = _END_REASON_MESSAGES.get(response.reason, "the daemon could not decode it")
            raise first_error or ClientError(
                f"the stream {response.stream} was ended after {response.audio_time:.1f} "
                f"s: {cause}",
                code=response.reason,
            )
