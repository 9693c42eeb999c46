"""Copies the daemon's events to NATS JetStream.

It replays the history like any subscriber, so it needs no queue. It stores no cursor either: on
each connection it resumes after the last event that JetStream has from this daemon. That covers a
restart of either side.
"""

import asyncio
import contextlib
import json
import re
import socket
from typing import Any

from nats.aio.client import Client
from nats.errors import NoRespondersError, NoServersError
from nats.js import JetStreamContext, api
from nats.js.errors import APIError, NotFoundError, ServiceUnavailableError

from kiku.clients import codec
from kiku.clients.messages import EVENTS, TRANSIENT_TYPES, Cursor, DtmfEvent
from kiku.clients.requests import Replay
from kiku.daemon.config.fleet import NatsSettings
from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.publisher import Publisher
from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text

STREAM = "KIKU"
_STORED_SUBJECTS = [f"kiku.*.*.{name}" for name in EVENTS if name not in TRANSIENT_TYPES]
_RETRY_INTERVAL_S = 1.0
_PING_INTERVAL_S = 10
_FLUSH_TIMEOUT_S = 2.0


def encode_subject_token(name: str) -> str:
    """Percent-encode `name`, so that it cannot add a level or a wildcard to a subject."""
    escaped = re.sub(rb"[^A-Za-z0-9_-]", lambda match: b"%%%02X" % match[0][0], name.encode())
    return escaped.decode() or "%"


class Forwarder:
    def __init__(self, settings: NatsSettings, history: History, publisher: Publisher) -> None:
        self._settings = settings
        self._name = settings.name or re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname())
        self._password = _read_password(settings)
        self._history = history
        self._publisher = publisher
        self._cursor = history.head
        self._has_new_events = asyncio.Event()
        self._is_synced = asyncio.Event()
        self._is_failing = False
        self._root_error: Exception | None = None
        publisher.listeners.append(self._notify_new_events)
        self._task = asyncio.create_task(self._run_connection_loop())

    async def close(self) -> None:
        try:
            async with asyncio.timeout(_FLUSH_TIMEOUT_S):
                await self._is_synced.wait()
        except TimeoutError:
            consequence = "they are lost"
            if self._history.journal:
                consequence = (
                    "the next start sends them, if NATS has an earlier event of this daemon"
                )
            log.warning(f"NATS has not acknowledged the last events; {consequence}")
        self._task.cancel()

    def _notify_new_events(self, *_: object) -> None:
        self._is_synced.clear()
        self._has_new_events.set()

    async def _run_connection_loop(self) -> None:
        while True:
            client, self._root_error = Client(), None
            try:
                await self._connect_client(client)
                await self._forward_events(client)
            except Exception as error:  # No error may stop recognition, so retry.
                self._report_failure(self._root_error or error)
            finally:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(client.close(), _RETRY_INTERVAL_S)
            await asyncio.sleep(_RETRY_INTERVAL_S)

    async def _connect_client(self, client: Client) -> None:
        async def on_error(error: Exception) -> None:
            self._root_error = error  # The root cause of what the client raises next.

        async def on_closed() -> None:
            self._notify_new_events()

        await client.connect(
            list(self._settings.servers),
            name=f"kiku {self._name}",
            user=self._settings.user,
            password=self._password,
            error_cb=on_error,
            closed_cb=on_closed,
            ping_interval=_PING_INTERVAL_S,
            # Automatic reconnection would skip the query for the last stored event.
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
        )
        self._root_error = None

    async def _forward_events(self, client: Client) -> None:
        jetstream = client.jetstream()
        await self._create_stream(jetstream)
        self._cursor = await self._fetch_last_cursor(jetstream) or self._cursor
        while client.is_connected:
            self._has_new_events.clear()
            page = await self._history.replay_events(
                Replay(epoch=self._cursor.epoch, seq=self._cursor.seq)
            )
            for frame in page.events:
                await self._send_event(client, jetstream, codec.unpack_frame(frame))
            self._cursor = Cursor(page.epoch, page.seq)
            if self._is_failing:
                self._is_failing = False
                log.info("NATS is written again")
            if self._cursor == self._history.head and client.is_connected:
                self._is_synced.set()
                await self._has_new_events.wait()
        raise ConnectionError("the connection has closed")

    async def _create_stream(self, jetstream: JetStreamContext) -> None:
        """Create the stream if it is missing. An existing one keeps its configuration."""
        try:
            await jetstream.stream_info(STREAM)
        except NotFoundError:
            await jetstream.add_stream(
                name=STREAM,
                subjects=_STORED_SUBJECTS,
                storage=api.StorageType.FILE,
                max_age=self._settings.max_age_days * 86_400,
                num_replicas=self._settings.replicas,
            )

    async def _fetch_last_cursor(self, jetstream: JetStreamContext) -> Cursor | None:
        try:
            message = await jetstream.get_last_msg(STREAM, f"kiku.{self._name}.>")
            fields = json.loads(message.data or b"")
            return Cursor(int(fields["epoch"]), int(fields["seq"]))
        except NotFoundError, ValueError, KeyError, TypeError:  # no message, or not an event
            return None

    async def _send_event(
        self, client: Client, jetstream: JetStreamContext, event: dict[str, Any]
    ) -> None:
        subject = f"kiku.{self._name}.{encode_subject_token(event['stream'])}.{event['type']}"
        body = json.dumps(event, ensure_ascii=False).encode()
        headers = {"Nats-Msg-Id": f"{self._name}:{event['epoch']}:{event['seq']}"}
        if event["type"] in TRANSIENT_TYPES:
            if not event.get("omitted"):
                await client.publish(subject, body)
        elif event["type"] == DtmfEvent.type:
            # An existing stream may lack this subject, and then would never acknowledge it.
            await client.publish(subject, body, headers=headers)
        else:
            await jetstream.publish(subject, body, headers=headers)

    def _report_failure(self, error: Exception) -> None:
        self._is_synced.clear()
        if not self._is_failing:
            self._is_failing = True
            self._publisher.publish_warning(
                "nats_failed",
                f"events cannot be published to NATS ({_describe_error(error)}); "
                "those that are retained follow once they can",
            )


def _describe_error(error: Exception) -> str:
    if isinstance(error, APIError) and error.description:
        return error.description
    if isinstance(error, NoRespondersError | ServiceUnavailableError):
        return "JetStream is not enabled on the server"
    if isinstance(error, ConnectionRefusedError | NoServersError | TimeoutError):
        return "no server responds"
    return str(error).removeprefix("nats: ") or type(error).__name__


def _read_password(settings: NatsSettings) -> str | None:
    if settings.password_file is None:
        return None
    try:
        password = read_text(settings.password_file).strip()
    except ModelError as error:
        raise StartError(f"nats.password_file: {error}") from None
    if len(password.splitlines()) != 1:
        raise StartError(f"nats.password_file: {settings.password_file} must hold one line")
    return password
