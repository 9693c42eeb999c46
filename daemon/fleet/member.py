"""A daemon as a member of a fleet. With neither [health] nor [nats] it does nothing."""

import asyncio
import contextlib
import importlib.util
import time

from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.daemon.monitoring import notify
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.manager import StreamManager

_MIN_DRAIN_S = 3.0
"""New streams still arrive until the load balancer's health checks have failed."""
_POLL_INTERVAL_S = 0.1
_SHUTDOWN_TIMEOUT_S = 15.0


class FleetMember:
    def __init__(
        self,
        hub: StreamManager,
        history: History,
        publisher: Publisher,
        stack: contextlib.ExitStack,
    ) -> None:
        self._hub = hub
        self._is_draining = False
        self._forwarder = None
        self._health_port = None
        if address := hub.settings.health.address:
            from kiku.daemon.fleet.health import create_health_port

            self._health_port = create_health_port(address, self._get_unavailable_reason, stack)
        if hub.settings.nats.servers:
            if importlib.util.find_spec("nats") is None:
                raise StartError("nats.servers needs the package nats-py; install kiku[nats]")
            from kiku.daemon.fleet.jetstream import Forwarder

            self._forwarder = Forwarder(hub.settings.nats, history, publisher)

    async def start_health_port(self) -> None:
        if self._health_port:
            await self._health_port.start_server()

    async def drain_clients(self, cancel_event: asyncio.Event) -> None:
        """Fail the health check and wait for clients, until `health.drain_s` or `cancel_event`."""
        health = self._hub.settings.health
        if health.address is None or self._hub.state != "ready":
            return
        self._is_draining = True
        log.info("draining", streams=len(self._hub.streams), at_most_s=health.drain_s)
        extension_us = round((health.drain_s + _SHUTDOWN_TIMEOUT_S) * 1e6)
        notify.notify_systemd(f"EXTEND_TIMEOUT_USEC={extension_us}", "STATUS=Draining")
        start_time = time.monotonic()
        while (
            not cancel_event.is_set()
            and (elapsed_s := time.monotonic() - start_time) < health.drain_s
        ):
            if elapsed_s >= _MIN_DRAIN_S and not self._has_clients():
                return
            await asyncio.sleep(_POLL_INTERVAL_S)

    async def close(self) -> None:
        """Call this after the last event."""
        if self._forwarder:
            await self._forwarder.close()

    def _has_clients(self) -> bool:
        sources = {stream.source for stream in self._hub.streams.values()}
        return bool(self._hub.upload_count or sources - {"microphone"})

    def _get_unavailable_reason(self) -> str | None:
        if self._is_draining:
            return "draining"
        error = self._hub.get_admission_error("")
        return error.code if error else None
