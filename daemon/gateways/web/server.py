"""Serves the captions page, its two WebSockets and its POST routes, with authentication."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from kiku.clients.codec import MessageError
from kiku.daemon.config.gateways import WebSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.http_gateway import HttpGateway
from kiku.daemon.gateways.http_websocket import WebSocket
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.daemon.gateways.web.archive import Archive, Fields
from kiku.daemon.gateways.web.downloads import write_download
from kiku.daemon.gateways.web.microphone_connection import MicrophoneConnection
from kiku.daemon.gateways.web.page import load_page
from kiku.daemon.gateways.web.recording import Recordings
from kiku.daemon.gateways.web.viewer import DaemonComponents, Viewer
from kiku.daemon.streams.manager import StreamManager

_HELLO_TIMEOUT_S = 10.0
_WRONG_TOKEN_MESSAGE = "wrong token"
"""The page asks for the token when a connection is closed for this reason."""


class WebGateway(HttpGateway):
    def __init__(
        self,
        settings: WebSettings,
        manager: StreamManager,
        stack: contextlib.ExitStack,
        components: DaemonComponents,
    ) -> None:
        super().__init__("web", settings, manager, stack)
        self._components = components
        self._page = load_page()
        self._recordings = Recordings(manager, components.history.sessions)

    def build_routes(self) -> Iterable[web.RouteDef]:
        archive = Archive(self._components.history.sessions)
        # A POST carries an Origin, and keeps search queries out of a proxy's log.
        requests = {
            "/sessions": _wrap_json_handler(archive.list_sessions),
            "/search": _wrap_json_handler(archive.search_sessions),
            "/session": _wrap_json_handler(archive.read_session),
            "/speakers": _wrap_json_handler(archive.rename_speakers),
            "/download": self._serve_download,
        }
        return [
            web.get("/", self._serve_page),
            web.get("/events", self._serve_events),
            web.get("/microphone", self._serve_microphone),
            *(web.post(path, self._require_token(handler)) for path, handler in requests.items()),
        ]

    def build_error_response(self, request: web.Request, status: int, message: str) -> web.Response:
        if request.match_info.http_exception:  # No route matches the path and method.
            message = "The captions are at /, for a browser. Programs send audio to --api."
        return super().build_error_response(request, status, message)

    async def _serve_page(self, _: web.Request) -> web.Response:
        headers = {
            "Content-Type": "text/html; charset=utf-8",
            "Content-Security-Policy": self._page.policy,
            "Cache-Control": "no-store",
            "Referrer-Policy": "no-referrer",
            "X-Content-Type-Options": "nosniff",
        }
        return web.Response(body=self._page.html, headers=headers)

    async def _serve_events(self, request: web.Request) -> web.StreamResponse:
        await (socket := WebSocket()).accept_upgrade(request)
        await self.handle_connection(
            Viewer(self._components, self._recordings, socket, self._receive_hello)
        )
        return socket.response

    async def _serve_microphone(self, request: web.Request) -> web.StreamResponse:
        await (socket := WebSocket()).accept_upgrade(request)
        microphone = MicrophoneConnection(self._recordings, socket, self._receive_hello)
        self.listener.protect_connection(request.transport, lambda: microphone.has_stream)
        await self.handle_connection(microphone)
        return socket.response

    async def _serve_download(self, request: web.Request) -> web.Response:
        text = await write_download(request, self._components.history.sessions)
        return web.Response(
            body=text.encode(errors="replace"), content_type="text/plain", charset="utf-8"
        )

    def _require_token(self, handler: Handler) -> Handler:
        """Wrap `handler` in the token check. The page displays the text of an error."""

        async def handle_request(request: web.Request) -> web.StreamResponse:
            offered_token = request.headers.get("Authorization", "").removeprefix("Bearer ")
            if not self.is_token_valid(offered_token):
                raise web.HTTPForbidden(text=_WRONG_TOKEN_MESSAGE)
            try:
                return await handler(request)
            except (RequestError, MessageError) as error:
                raise web.HTTPBadRequest(text=str(error)) from None

        return handle_request

    async def _receive_hello(self, socket: WebSocket) -> dict[str, Any]:
        """Return the first message, and check its token. A proxy would log a token in the URL."""
        async with asyncio.timeout(_HELLO_TIMEOUT_S):
            hello = parse_json_object(await socket.receive_message()) or {}
        if not self.is_token_valid(str(hello.get("token"))):
            raise RequestError("bad_token", _WRONG_TOKEN_MESSAGE)
        return hello


def _wrap_json_handler(handle_fields: Callable[[Fields], Awaitable[Fields]]) -> Handler:
    async def handle_request(request: web.Request) -> web.StreamResponse:
        if (fields := parse_json_object(await request.read())) is None:
            raise MessageError("the body must be a JSON object")
        return web.json_response(await handle_fields(fields))

    return handle_request
