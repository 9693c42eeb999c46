"""aiohttp's HTTP protocol, with a URL limit that fits a full word list and clear errors past it."""

import asyncio
import logging
from collections.abc import Callable
from http import HTTPStatus

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

MAX_URL_BYTES = 2 << 20
"""Twice the size of the maximum number of key terms at their maximum length, for escapes."""
_MAX_HEADER_BYTES = 8190
LINGER_S = 2.0


def disable_aiohttp_logging() -> None:
    """aiohttp logs a traceback for each malformed request."""
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)


class HttpProtocol(web.RequestHandler):
    def __init__(self, server: web.Server, on_parse_error: Callable[[int], None]) -> None:
        """`on_parse_error` gets the status of each response that bypasses the application."""
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]  # aiohttp documents None, which disables it
            max_line_size=MAX_URL_BYTES,
            max_field_size=_MAX_HEADER_BYTES,
        )
        self._on_parse_error = on_parse_error
        self._discards_input = False

    def data_received(self, data: bytes) -> None:
        if not self._discards_input:
            super().data_received(data)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if isinstance(exc, LineTooLong):
            self._discards_input = True
            if exc.args[1] == MAX_URL_BYTES:
                status = HTTPStatus.REQUEST_URI_TOO_LONG
                message = f"The URL is over {MAX_URL_BYTES >> 20} MiB; send fewer key terms.\n"
            else:
                status = HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE
                message = f"A header is over {_MAX_HEADER_BYTES} bytes.\n"
        if status < HTTPStatus.INTERNAL_SERVER_ERROR:
            self._on_parse_error(status)
        return super().handle_error(request, status, exc, message)

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        result = await super().finish_response(request, resp, start_time)
        if self._discards_input:
            # Closing with unread input resets the connection, and the client loses the response.
            await asyncio.sleep(LINGER_S)
        return result
