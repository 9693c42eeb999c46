"""One connection to the control socket."""

import asyncio
from typing import Self

import zmq
import zmq.asyncio

from kiku.clients import codec
from kiku.clients.addresses import Address
from kiku.clients.discovery import STARTUP_TIMEOUT_S, Location, Locator, log
from kiku.clients.errors import ClientError
from kiku.clients.limits import MAX_REQUEST_BYTES
from kiku.clients.requests import RESPONSES, ErrorReply, GetStatus, Reply, Request, Response, Status

RESPONSE_TIMEOUT_S = 60.0
"""Detects a hung daemon. The socket monitor detects an exit immediately."""
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Connection:
    """A DEALER socket that raises ClientError on a disconnect, and is unusable afterwards."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._socket = location.create_socket(zmq.DEALER)
        self._socket.sndhwm = 0  # Credit bounds the queue, so sending never blocks.
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | _HANDSHAKE_FAILED)
        self._poller = zmq.asyncio.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._has_responded = False
        self._socket.connect(location.control_endpoint)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(linger=0)
            self._socket.close()

    async def send_request(self, request: Request, *payload: bytes) -> None:
        try:
            frame = codec.pack_message(request)
        except (TypeError, ValueError, OverflowError) as error:
            raise ClientError(f"cannot send this request: {error}", code="bad_request") from None
        if len(frame) > MAX_REQUEST_BYTES:  # Above `MAX_FRAME_BYTES`, ZeroMQ would disconnect.
            raise ClientError(
                f"a request is limited to {MAX_REQUEST_BYTES >> 10} KiB; send less at a time, "
                "or give the file to `kiku serve`",
                code="too_large",
            )
        await self._socket.send_multipart([frame, *payload])

    async def receive_response(self, timeout_s: float = RESPONSE_TIMEOUT_S) -> Response:
        while True:
            ready = dict(await self._poller.poll(timeout_s * 1000))
            if not ready:
                raise ClientError(
                    f"the daemon at {self.location.address} has not answered for {timeout_s:g} s; "
                    "see its log",
                    code="timeout",
                )
            # The daemon's last response may arrive just after the disconnect event.
            if self._socket not in ready and not await self._socket.poll(50):
                raise self._make_disconnect_error()
            self._has_responded = True
            if response := self._parse_response((await self._socket.recv_multipart())[0]):
                return response

    async def request_reply[R: Reply](
        self, request: Request, reply_type: type[R], timeout_s: float = RESPONSE_TIMEOUT_S
    ) -> R:
        await self.send_request(request)
        while not isinstance(response := await self.receive_response(timeout_s), reply_type):
            if isinstance(response, ErrorReply):
                raise ClientError(response.message, code=response.code)
        return response

    def _parse_response(self, frame: bytes) -> Response | None:
        try:
            fields = codec.unpack_frame(frame)
            response_type = codec.get_message_type(fields, RESPONSES)
            return codec.from_map(response_type, fields) if response_type else None
        except codec.MessageError as error:
            raise make_bad_reply_error(error) from None

    def _make_disconnect_error(self) -> ClientError:
        address = self.location.address
        if isinstance(address, Address) and not self._has_responded:
            return ClientError(
                f"the daemon at {address} refused the connection; check that it is given this "
                "client's public key in tcp.allowed_keys, and that the client is given its key "
                "file and the daemon's public key; without keys, that this user is in "
                "sockets.loopback_users; behind a balancer, every daemon may be full or down",
                code="denied",
            )
        return ClientError(f"the daemon at {address} has gone; see its log", code="disconnected")


def make_bad_reply_error(error: codec.MessageError) -> ClientError:
    return ClientError(f"cannot read the daemon's message: {error}", code="bad_reply")


async def connect_when_ready(locator: Locator, timeout_s: float = STARTUP_TIMEOUT_S) -> Connection:
    """Connect, and wait without a limit while the daemon's state is "starting".

    `timeout_s` limits only the wait for the daemon's sockets to appear.
    """
    connection = Connection(await locator.find_daemon(timeout_s=timeout_s))
    try:
        if await _is_starting(connection):
            log.warning("waiting for the daemon, which is starting")
            while await _is_starting(connection):
                await asyncio.sleep(0.1)
    except BaseException:
        connection.close()
        raise
    return connection


async def _is_starting(connection: Connection) -> bool:
    return (await connection.request_reply(GetStatus(), Status)).state == "starting"
