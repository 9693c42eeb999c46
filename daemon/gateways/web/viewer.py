"""The page's WebSocket for events and for the custom vocabulary form."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from kiku.clients.messages import Event
from kiku.clients.requests import Replay
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.http_websocket import WebSocket
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.daemon.gateways.web.archive import Fields, unpack_event
from kiku.daemon.gateways.web.recording import Recordings
from kiku.daemon.gateways.web.word_form import WordForm
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.hot_reload import Reloader
from kiku.daemon.streams.manager import StreamManager

_REPLAY_WINDOW_S = 3600.0
_MAX_LIVE_EVENTS = 500
_HEARTBEAT_INTERVAL_S = 2.0
"""The page reconnects after 6 s without a message."""

HelloReceiver = Callable[[WebSocket], Awaitable[dict[str, Any]]]
"""Reads the page's first message, and checks its token."""


class DaemonComponents(NamedTuple):
    manager: StreamManager
    history: History
    publisher: Publisher
    updates: Reloader


class Viewer:
    """Reads the history only as fast as the page receives it, so a slow page needs no queue."""

    def __init__(
        self,
        components: DaemonComponents,
        recordings: Recordings,
        socket: WebSocket,
        receive_hello: HelloReceiver,
    ) -> None:
        self._components = components
        self._recordings = recordings
        self._socket = socket
        self._receive_hello = receive_hello
        self._has_new_events = asyncio.Event()
        self._live_events: deque[Event] = deque(maxlen=_MAX_LIVE_EVENTS)
        """They have the text that a replay omits under `store=False`."""

    async def serve_client(self) -> None:
        replay = self._build_replay_request(await self._receive_hello(self._socket))
        tasks = [
            asyncio.create_task(self._relay_events(replay)),
            asyncio.create_task(self._handle_requests()),
        ]
        self._components.publisher.listeners.append(self._handle_event)
        try:
            with self._components.manager.partial_demand.register_consumer():
                await asyncio.gather(*tasks)
        finally:
            self._components.publisher.listeners.remove(self._handle_event)
            for task in tasks:
                task.cancel()

    async def close_connection(self, error: RequestError | None) -> None:
        await self._socket.close(error)

    def _handle_event(self, event: Event) -> None:
        self._live_events.appendleft(event)
        self._has_new_events.set()

    def _build_replay_request(self, hello: dict[str, Any]) -> Replay:
        match hello:
            case {"epoch": int(epoch), "seq": int(seq)}:
                return Replay(epoch=epoch, seq=seq)
            case {"recent": True}:
                return Replay(time=time.time() - _REPLAY_WINDOW_S)
        return Replay()

    async def _relay_events(self, request: Replay) -> None:
        loop = asyncio.get_running_loop()
        reported_streams = None
        while True:
            self._has_new_events.clear()
            page = await self._components.history.replay_events(request)
            request = Replay(epoch=page.epoch, seq=page.seq)
            # A killed daemon published no `end` events, so the page also gets the open streams.
            open_streams = {
                each.stream_id: each.name for each in self._components.manager.streams.values()
            }
            has_changed = not page.more and open_streams != reported_streams
            reported_streams = open_streams if has_changed else reported_streams
            await self._socket.send_json(
                {
                    "type": "events",
                    "events": list(map(self._unpack_event, page.events)),
                    "epoch": page.epoch,
                    "seq": page.seq,
                    "more": page.more,
                    "open": open_streams if has_changed else None,
                }
            )
            if page.more:
                await asyncio.sleep(0)
            else:
                heartbeat = loop.call_later(_HEARTBEAT_INTERVAL_S, self._has_new_events.set)
                await self._has_new_events.wait()
                heartbeat.cancel()

    def _unpack_event(self, frame: bytes) -> Fields:
        event = unpack_event(frame)
        if event.get("omitted"):
            cursor = event["epoch"], event["seq"]
            event = next((e.to_map() for e in self._live_events if e.cursor == cursor), event)
        if self._recordings.is_delayed(event["stream_id"], event["audio_time"]):
            event["delayed"] = True
        return event

    async def _handle_requests(self) -> None:
        form = WordForm(self._components.updates)
        while True:
            request = parse_json_object(await self._socket.receive_message())
            await self._socket.send_json(await form.handle_request(request))
