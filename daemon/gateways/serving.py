"""Starts and stops the gateways. A disabled gateway is not imported."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from kiku.daemon.config.settings import Settings
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.hot_reload import Reloader
from kiku.daemon.streams.manager import StreamManager

if TYPE_CHECKING:
    from kiku.daemon.gateways.gateway import Gateway


class Gateways:
    """Binds the ports on construction, so that an early client waits while the models load."""

    def __init__(
        self,
        settings: Settings,
        stack: contextlib.ExitStack,
        *,
        manager: StreamManager,
        publisher: Publisher,
        history: History,
        updates: Reloader,
    ) -> None:
        self._gateways: list[Gateway] = []
        if settings.wyoming.address:
            from kiku.daemon.gateways.wyoming.server import WyomingGateway

            self._gateways.append(WyomingGateway(settings.wyoming, manager, stack))
        if settings.vosk.address:
            from kiku.daemon.gateways.vosk.server import VoskGateway

            self._gateways.append(VoskGateway(settings.vosk, manager, stack))
        if settings.web.address:
            from kiku.daemon.gateways.web.server import WebGateway
            from kiku.daemon.gateways.web.viewer import DaemonComponents

            parts = DaemonComponents(manager, history, publisher, updates)
            self._gateways.append(WebGateway(settings.web, manager, stack, parts))
        if settings.api.address:
            from kiku.daemon.gateways.api.server import ApiGateway

            self._gateways.append(ApiGateway(settings.api, manager, stack))
        if settings.audiosocket.address:
            from kiku.daemon.gateways.audiosocket.server import AudioSocketGateway

            self._gateways.append(AudioSocketGateway(settings.audiosocket, manager, stack))

    async def start_listening(self) -> None:
        for gateway in self._gateways:
            await gateway.start_listening()

    def prepare_reload(self, settings: Settings) -> list[Callable[[], None]]:
        return [gateway.prepare_reload(settings) for gateway in self._gateways]

    def get_request_counts(self) -> dict[tuple[str, str, int], int]:
        """Return the number of HTTP responses by gateway, route and status."""
        return {
            (gateway.name, route, status): count
            for gateway in self._gateways
            for (route, status), count in gateway.request_counts.items()
        }

    def flush_audio(self) -> None:
        for gateway in self._gateways:
            gateway.flush_audio()

    async def drain_connections(self) -> None:
        """Send each connection its last results, and close it. Call it after the streams end."""
        await asyncio.gather(*(gateway.drain_connections() for gateway in self._gateways))
