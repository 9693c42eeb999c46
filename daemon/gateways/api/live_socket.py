"""A WebSocket that sends results asynchronously, independent of the client's messages."""

import asyncio
import contextlib
from collections.abc import Iterable
from typing import Any

from aiohttp import web

from kiku.clients.limits import MAX_REQUEST_BYTES
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.exchange import ErrorResponse, Exchange
from kiku.daemon.gateways.http_websocket import WebSocket
from kiku.daemon.gateways.read_ahead import ReadAheadQueue
from kiku.daemon.streams.manager import StreamManager

Message = dict[str, object]

_MAX_MESSAGE_BYTES = 21 << 20
"""OpenAI's 15 MiB of audio, in base64."""
_MAX_QUEUED_MESSAGES = 20_000
"""Some clients read nothing until they have sent hours of audio."""
_MAX_QUEUED_INTERIMS = 32
_FLUSH_TIMEOUT_S = 60.0
_HEARTBEAT_INTERVAL_S = 2.0
"""LiveKit closes a connection on which no frame has come for 6 s."""


def check_json_length(length: int) -> None:
    """Call it before parsing, which blocks the event loop. `length` excludes any audio."""
    if length > MAX_REQUEST_BYTES:
        raise RequestError(
            "message_too_large",
            f"a message is limited to {MAX_REQUEST_BYTES:,} characters apart from its audio, "
            f"but this one has {length:,}",
        )


class LiveSocket(Exchange):
    protocols: Iterable[str] = ()

    def __init__(
        self, manager: StreamManager, request: web.Request, error_response: ErrorResponse
    ) -> None:
        super().__init__(manager, request, error_response)
        self.socket = WebSocket(self.protocols, _MAX_MESSAGE_BYTES)
        self._outbox: asyncio.Queue[Message | None] = asyncio.Queue()
        self._send_task: asyncio.Task[None] | None = None
        self._failure: asyncio.Future[RequestError] = asyncio.Future()

    async def prepare_upgrade(self) -> None:
        """Called before the upgrade, so that a RequestError becomes an HTTP error."""

    async def handle_messages(self, inbox: ReadAheadQueue) -> None:
        """Handle the client's messages until it is done."""
        raise NotImplementedError

    def peek_message(self, message: str | bytes) -> None:
        """Called when `message` arrives, which may be long before `handle_messages` gets it."""

    async def finish_streams(self, reason: str) -> None:
        """Close the streams, and wait until they have ended."""
        raise NotImplementedError

    def build_error_message(self, error: RequestError) -> Message:
        raise NotImplementedError

    def queue_message(self, message: Message, *, is_interim: bool = False) -> None:
        queued_count = self._outbox.qsize()
        if queued_count >= _MAX_QUEUED_MESSAGES:
            self.fail_connection(
                RequestError("bad_request", "the client has too many unread results")
            )
        elif not is_interim or queued_count < _MAX_QUEUED_INTERIMS:
            self._outbox.put_nowait(message)

    def fail_connection(self, error: RequestError) -> None:
        """End the connection with `error`, even if the client is idle."""
        if not self._failure.done():
            self._failure.set_result(error)

    async def serve_client(self) -> None:
        if not self.socket.response.can_prepare(self.request):
            raise RequestError("bad_request", f"GET {self.request.path} is a WebSocket")
        await self.prepare_upgrade()
        await self.socket.accept_upgrade(self.request)
        self.response = self.socket.response
        self._send_task = asyncio.create_task(self._send_messages())
        max_total_bytes = self.manager.settings.api.max_upload_mb * 1_000_000
        with ReadAheadQueue(
            self.socket.receive_message, max_total_bytes, self.peek_message
        ) as inbox:
            receive_task = asyncio.create_task(self.handle_messages(inbox))
            futures: list[asyncio.Future[Any]] = [receive_task, self._failure]
            try:
                await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)
            finally:
                receive_task.cancel()
                (outcome,) = await asyncio.gather(receive_task, return_exceptions=True)
        if self._failure.done():
            raise self._failure.result()
        if outcome:
            raise outcome

    async def close_connection(self, error: RequestError | None) -> None:
        reason = "closed" if self.socket.was_closed_by_client else "sender_lost"
        await self.finish_streams("error" if error else reason)
        if self._send_task is None:
            await super().close_connection(error)
            return
        if error:
            self._outbox.put_nowait(self.build_error_message(error))
        self._outbox.put_nowait(None)
        try:
            async with asyncio.timeout(_FLUSH_TIMEOUT_S):
                await self._send_task
                await self.socket.close(error)
        except TimeoutError:
            if self.request.transport:
                self.request.transport.abort()

    async def _send_messages(self) -> None:
        while True:
            with contextlib.suppress(ConnectionError):
                try:
                    message = await asyncio.wait_for(self._outbox.get(), _HEARTBEAT_INTERVAL_S)
                except TimeoutError:
                    await self.socket.send_heartbeat()
                    continue
                if message is None:
                    return
                await self.socket.send_json(message)
