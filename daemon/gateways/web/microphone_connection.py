"""The page's microphone WebSocket.

The page sends a `Hello` and receives `opened`. It then sends 16-bit samples in binary messages,
`backlog` messages, and `stop`. If `Hello.tab` is set, it also receives `progress` messages, which
acknowledge its audio and serve as the connection's heartbeat.
"""

import asyncio
import contextlib

from kiku.clients import codec
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.http_websocket import WebSocket
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.daemon.gateways.web.recording import Hello, Recording, Recordings
from kiku.daemon.gateways.web.viewer import HelloReceiver
from kiku.dsp.errors import AudioError

_PROGRESS_INTERVAL_S = 0.5
_RECONNECTING_CLOSE_CODE = 4000
"""The page closes with this code when it abandons a connection but not the recording."""


class MicrophoneConnection:
    def __init__(
        self, recordings: Recordings, socket: WebSocket, receive_hello: HelloReceiver
    ) -> None:
        self._recordings = recordings
        self._socket = socket
        self._receive_hello = receive_hello
        self._hello = Hello()
        self._recording: Recording | None = None
        self._is_complete = False

    @property
    def has_stream(self) -> bool:
        return self._is_attached and self._recording is not None and self._recording.is_open

    @property
    def _is_attached(self) -> bool:
        return self._recording is not None and self._recording.hello is self._hello

    async def serve_client(self) -> None:
        """Return after `stop`, or when the recording's stream closes or gets another connection."""
        try:
            self._hello = codec.from_map(Hello, await self._receive_hello(self._socket))
            self._recording = recording = await self._recordings.attach_connection(self._hello)
        except (AudioError, codec.MessageError) as error:
            raise RequestError("bad_audio", str(error)) from None
        await self._socket.send_json(
            {
                "type": "opened",
                "stream": recording.stream_name,
                "stream_id": recording.stream_id,
                "start_sample": recording.start_sample,
                "received_sample": recording.received_sample,
            }
        )
        coroutines = self._receive_audio(recording), self._send_heartbeats(recording)
        tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            for task in tasks:
                task.cancel()
        if not self._is_attached:
            raise RequestError("replaced", "a copy of this tab has taken it over")

    async def close_connection(self, error: RequestError | None) -> None:
        if self._recording and self._is_attached:
            if error or not self._can_reconnect():
                await self._recording.finish_stream("error" if error else "sender_lost")
            with contextlib.suppress(ConnectionError):
                await self._send_progress(self._recording)
        await self._socket.close(error)

    def _can_reconnect(self) -> bool:
        socket = self._socket
        has_closed = (
            socket.was_closed_by_client and socket.response.close_code != _RECONNECTING_CLOSE_CODE
        )
        return bool(self._hello.tab) and not has_closed

    async def _receive_audio(self, recording: Recording) -> None:
        while True:
            message = await self._socket.receive_message()
            if not self._is_attached:
                return
            if isinstance(message, bytes):
                if not await recording.write_pcm(message, self._hello):
                    return
                continue
            match parse_json_object(message):
                case {"type": "backlog", "captured_sample": int(index)} if 0 <= index < 2**53:
                    recording.update_backlog(index)
                case {"type": "stop"}:
                    await recording.finish_stream("closed")
                    self._is_complete = True
                    return
                case _:
                    raise RequestError("bad_request", "unknown message; reload the page")

    async def _send_heartbeats(self, recording: Recording) -> None:
        while self._is_attached:
            await self._send_progress(recording)
            await asyncio.sleep(_PROGRESS_INTERVAL_S)

    async def _send_progress(self, recording: Recording) -> None:
        if self._hello.tab:
            await self._socket.send_json(
                {
                    "type": "progress",
                    "received_sample": recording.received_sample,
                    "confirmed_sample": recording.confirmed_sample,
                    "is_complete": self._is_complete,
                }
            )
