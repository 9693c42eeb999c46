"""A server-side WebSocket. Its methods raise ConnectionError once the client has disconnected."""

import asyncio
import json
from collections.abc import Iterable

from aiohttp import WSCloseCode, WSMsgType, web

from kiku.clients.limits import MAX_FRAME_BYTES
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.http_protocol import LINGER_S

_MAX_REASON_BYTES = 123
_CLOSE_CODES = {
    "stopping": WSCloseCode.GOING_AWAY,
    "too_many_streams": WSCloseCode.TRY_AGAIN_LATER,
    "overloaded": WSCloseCode.TRY_AGAIN_LATER,
    "failed": WSCloseCode.INTERNAL_ERROR,
}


class _LingeringResponse(web.WebSocketResponse):
    async def close(
        self, *, code: int = WSCloseCode.OK, message: bytes = b"", drain: bool = True
    ) -> bool:
        if code == WSCloseCode.MESSAGE_TOO_BIG:
            # Closing with unread input resets the connection, and the client loses the code.
            # aiohttp discards the rest of the message meanwhile.
            await asyncio.sleep(LINGER_S)
        return await super().close(code=code, message=message, drain=drain)


class WebSocket:
    def __init__(
        self, protocols: Iterable[str] = (), max_message_bytes: int = MAX_FRAME_BYTES
    ) -> None:
        # No `heartbeat`: a client's pong can queue behind its audio.
        self.response = _LingeringResponse(
            protocols=tuple(protocols), compress=False, max_msg_size=max_message_bytes + 1
        )
        """The return value of the request's handler."""
        self.was_closed_by_client = False

    async def accept_upgrade(self, request: web.BaseRequest) -> None:
        """Raises HTTPBadRequest unless `request` is a WebSocket upgrade."""
        await self.response.prepare(request)

    async def receive_message(self) -> str | bytes:
        message = await self.response.receive()
        if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
            self.was_closed_by_client = message.type is WSMsgType.CLOSE
            raise ConnectionResetError("the client has disconnected")
        data: str | bytes = message.data
        return data

    async def send_json(self, fields: object) -> None:
        await self.response.send_str(json.dumps(fields, separators=(",", ":")))

    async def send_heartbeat(self) -> None:
        """Send an unsolicited pong, which needs no reply (RFC 6455, section 5.5.3)."""
        await self.response.pong()

    async def close(self, error: RequestError | None) -> None:
        """Send a close frame with the code and reason of `error`. Never raises."""
        code = (
            _CLOSE_CODES.get(error.code, WSCloseCode.POLICY_VIOLATION) if error else WSCloseCode.OK
        )
        reason = str(error or "").encode(errors="replace")[:_MAX_REASON_BYTES]
        # Truncation may have split a character, and the reason must be valid UTF-8.
        await self.response.close(code=code, message=reason.decode(errors="ignore").encode())
