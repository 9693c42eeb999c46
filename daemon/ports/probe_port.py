"""An HTTP port for health checks or metrics."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from aiohttp import web

from kiku.clients.addresses import Address
from kiku.daemon.ports.listener import MIN_CONNECTION_LIMIT, listen_on_tcp

RequestHandler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class ProbePort:
    """Responds on the event loop, so a daemon whose loop is blocked fails its health checks."""

    def __init__(
        self, setting: str, address: str, handler: RequestHandler, stack: contextlib.ExitStack
    ) -> None:
        self._handler = handler
        self._stack = stack
        self._listener = stack.enter_context(
            listen_on_tcp(
                setting, Address.parse(address), lambda: MIN_CONNECTION_LIMIT, access=None
            )
        )

    async def start_server(self) -> None:
        """Serve requests until the exit stack is closed."""
        # The library logs a traceback for each malformed request.
        logging.getLogger("aiohttp").setLevel(logging.CRITICAL)
        protocol_factory = web.Server(self._handler, access_log=None)
        server = await asyncio.get_running_loop().create_server(
            protocol_factory, sock=self._listener
        )
        self._stack.callback(server.close)
