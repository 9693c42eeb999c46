"""The base class of a request to either API."""

import contextlib
import dataclasses
import uuid
from collections.abc import Callable
from typing import Self

from aiohttp import web

from kiku.clients.requests import Open
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.errors import get_http_status
from kiku.daemon.streams.manager import StreamManager

ErrorResponse = Callable[[int, RequestError], web.Response]


class Exchange:
    """A `Connection`. `serve_client` sets `response`, or raises the RequestError to send."""

    @classmethod
    async def create_exchange(
        cls, manager: StreamManager, request: web.Request, error_response: ErrorResponse
    ) -> Self:
        """Raises RequestError."""
        return cls(manager, request, error_response)

    def __init__(
        self, manager: StreamManager, request: web.Request, error_response: ErrorResponse
    ) -> None:
        self.manager = manager
        self.request = request
        self.response: web.StreamResponse = web.Response()
        self.request_id = str(uuid.uuid4())
        self._error_response = error_response

    def add_id_tag(self, request: Open) -> Open:
        """Return `request` with `request_id` among its tags, which finds its stored session."""
        return dataclasses.replace(request, tags=(self.request_id, *request.tags))

    @property
    def has_stream(self) -> bool:
        raise NotImplementedError

    async def serve_client(self) -> None:
        raise NotImplementedError

    async def close_connection(self, error: RequestError | None) -> None:
        if error and not self.response.prepared:
            self.response = self._error_response(get_http_status(error), error)
        with contextlib.suppress(ConnectionError):  # Sent here, so that shutdown waits for it.
            await self.response.prepare(self.request)
            await self.response.write_eof()
