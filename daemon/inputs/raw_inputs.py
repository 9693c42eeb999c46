"""Headerless audio from a FIFO or a plain socket, for programs that have no ZeroMQ."""

import asyncio
import contextlib
import functools
import os
import socket
from collections import deque
from collections.abc import Awaitable, Callable
from pathlib import Path

from kiku.clients.addresses import Address
from kiku.clients.messages import EndEvent, Event
from kiku.clients.requests import Open
from kiku.daemon.config.settings import RawInputSettings
from kiku.daemon.errors import RequestError, StartError
from kiku.daemon.outputs.access import FilePermissions, clear_socket_path
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.ports.listener import Listener, get_connection_limit, listen_on_tcp
from kiku.daemon.ports.peer_access import PeerAccess
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.streams.stream import ServedStream
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat

_RETRY_INTERVAL_S = 1.0
_HTTP_METHODS = (b"GET /", b"POST /", b"HEAD /", b"OPTIONS /")

_Read = Callable[[], Awaitable[bytes]]
"""Returns empty bytes once the writer has closed."""


class RawInput:
    """Each writer gets a stream, from its first byte until it closes.

    An idle writer whose stream was evicted gets a new stream when it resumes.
    """

    def __init__(
        self, settings: RawInputSettings, manager: StreamManager, publisher: Publisher
    ) -> None:
        self._settings = settings
        self._manager = manager
        self._publisher = publisher
        self._listener: Listener | None = None
        raw_format = RawFormat(settings.rate, settings.channels, settings.encoding)
        self._frame_bytes = raw_format.frame_bytes
        self._read_bytes = raw_format.bytes_per_second // 2

    def bind_endpoint(
        self, access: FilePermissions, stack: contextlib.ExitStack
    ) -> Callable[[], Awaitable[None]]:
        """Open the FIFO or socket, and return the coroutine function that serves its writers."""
        settings = self._settings
        try:
            if fifo := settings.fifo:
                keepalive_fd = _open_fifo(fifo, access)
                stack.callback(os.close, keepalive_fd)
                return lambda: self._serve_fifo(keepalive_fd)
            if path := settings.socket:
                listener = Listener(str(path), _listen_at_path(path, access), self._get_max_writers)
                stack.callback(path.unlink, missing_ok=True)
            else:
                address = Address.parse(settings.address or "")
                peer_access = PeerAccess(
                    f"raw_inputs ({address})", lambda: self._manager.settings.sockets
                )
                listener = listen_on_tcp("raw_inputs", address, self._get_max_writers, peer_access)
        except StartError:
            raise
        except OSError as error:
            location = settings.fifo or settings.socket
            reason = os.strerror(error.errno or 0)
            raise StartError(f"raw_inputs: cannot listen on {location}: {reason}") from None
        self._listener = stack.enter_context(listener)
        return lambda: self._serve_socket(listener)

    def disconnect_revoked_peers(self) -> None:
        if self._listener:
            self._listener.disconnect_revoked_peers()

    def _get_max_writers(self) -> int:
        return get_connection_limit(self._manager.settings)

    async def _serve_fifo(self, keepalive_fd: int) -> None:
        """`keepalive_fd` stays open, so that no writer ever finds the FIFO without a reader."""
        while True:
            # A descriptor keeps reporting a hang-up once a writer has closed, so open a new one.
            fifo = os.open(f"/proc/self/fd/{keepalive_fd}", os.O_RDONLY | os.O_NONBLOCK)
            try:
                await _wait_until_readable(fifo)
                await self._handle_fifo_writer(fifo)
            finally:
                os.close(fifo)

    async def _handle_fifo_writer(self, fifo: int) -> None:
        read = functools.partial(self._read_fifo, fifo)
        data: bytes | None = await read()
        while data:
            has_warned = False
            while isinstance(stream := await self._open_stream("fifo"), RequestError):
                if not has_warned:
                    message = f"{self._settings.fifo} must wait: {stream}"
                    self._publisher.publish_warning("input_refused", message)
                    has_warned = True
                await asyncio.sleep(_RETRY_INTERVAL_S)
            data = await self._copy_audio(stream, data, read)
        while data is None and await read():
            pass  # Discard the rest of the data, which would fail like the stream did.

    async def _serve_socket(self, listener: Listener) -> None:
        async with asyncio.TaskGroup() as writers:
            while True:
                try:
                    writer, _ = await asyncio.get_running_loop().sock_accept(listener)
                except OSError:  # out of descriptors, or the writer has already closed
                    await asyncio.sleep(_RETRY_INTERVAL_S)
                else:
                    writers.create_task(self._handle_connection(listener, writer))

    async def _handle_connection(self, listener: Listener, writer: socket.socket) -> None:
        read = functools.partial(self._read_socket, writer)
        with writer:
            data: bytes | None = await read()
            if data and data.startswith(_HTTP_METHODS):  # Any web page can reach loopback.
                return
            while data:
                if isinstance(stream := await self._open_stream("socket"), RequestError):
                    self._publisher.publish_warning(
                        "input_refused", f"{self._settings.stream}: {stream}"
                    )
                    with contextlib.suppress(OSError):
                        writer.send(f"kiku: {stream}\n".encode())
                    return
                listener.protect_connection(writer, _create_activity_check(stream))
                data = await self._copy_audio(stream, data, read)

    async def _open_stream(self, source: str) -> ServedStream | RequestError:
        request = Open(
            stream=self._settings.stream,
            rate=self._settings.rate,
            channels=self._settings.channels,
            encoding=self._settings.encoding,
        )
        try:
            return await self._manager.open_stream(
                request, source, rename=True, evictable=True, consumes_partials=False
            )
        except RequestError as error:
            return error

    async def _copy_audio(self, stream: ServedStream, data: bytes, read: _Read) -> bytes | None:
        """Write `data` and the results of `read` to `stream`, until the stream has ended.

        Return the unwritten bytes if it was evicted, or None if it has failed while the writer is
        still connected.
        """
        last_event: deque[Event] = deque(maxlen=1)
        stream.on_event = last_event.append
        split_frame = b""
        with contextlib.suppress(AudioError):  # The stream has published the error.
            while data and stream.is_open:
                stream.write_bytes(data)
                sent = split_frame + data
                split_frame = sent[len(sent) - len(sent) % self._frame_bytes :]
                await stream.wait_for_capacity()
                data = await read()
        stream.close()
        await stream.ended.wait()
        if not data:
            return b""
        (end,) = last_event
        return split_frame + data if isinstance(end, EndEvent) and end.reason == "closed" else None

    async def _read_socket(self, writer: socket.socket) -> bytes:
        try:
            return await asyncio.get_running_loop().sock_recv(writer, self._read_bytes)
        except OSError:
            return b""

    async def _read_fifo(self, fifo: int) -> bytes:
        while True:
            try:
                return os.read(fifo, self._read_bytes)
            except BlockingIOError:
                await _wait_until_readable(fifo)
            except OSError:
                return b""


def _create_activity_check(stream: ServedStream) -> Callable[[], bool]:
    ended = stream.ended
    return lambda: not ended.is_set()


async def _wait_until_readable(descriptor: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)


def _open_fifo(path: Path, access: FilePermissions) -> int:
    if not path.exists():
        with access.restrict_new_file(path):
            os.mkfifo(path, 0o600)
    if not path.is_fifo():
        raise StartError(f"raw_inputs: {path} is not a FIFO; move it, and kiku will make one")
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK)


def _listen_at_path(path: Path, access: FilePermissions) -> socket.socket:
    clear_socket_path(path)
    with access.restrict_new_file(path):
        return socket.create_server(str(path), family=socket.AF_UNIX)
