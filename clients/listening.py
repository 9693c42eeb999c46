"""A subscription that recovers missed events, and reports those that it cannot.

Events are numbered consecutively, so a gap in `seq` shows that ZeroMQ dropped some, or that the
daemon restarted. The client then requests a replay. It also requests one after an idle timeout,
since no gap shows the loss of the last events.

A replay omits the text of a stream with `store=False`, which is then taken from the subscription.
"""

import asyncio
import math
import time
from collections.abc import AsyncGenerator
from datetime import datetime
from typing import Any, NamedTuple

import zmq
import zmq.asyncio

from kiku.clients import codec
from kiku.clients.connection import Connection, connect_when_ready, make_bad_reply_error
from kiku.clients.discovery import Locator, log
from kiku.clients.errors import ClientError
from kiku.clients.messages import Cursor, Event, PartialEvent, parse_event
from kiku.clients.requests import GetStatus, Replay, Replayed, Status
from kiku.clients.sessions import NO_JOURNAL_WARNING
from kiku.clients.topics import create_filter_topic

Since = tuple[int, int] | int | datetime | None

_IDLE_TIMEOUT_S = 2.0
_RETRY_INTERVAL_S = 0.25
_IN_FLIGHT_TIMEOUT_S = 0.5
"""By how much a published event may arrive after a later reply on the control socket."""


class ListenOptions(NamedTuple):
    start_time: float
    """The `time.monotonic` of the call. Without `since`, events start there."""
    since: Since = None
    until: float | None = None
    """Unix time."""
    follow: bool = True
    partials: bool = True
    """If False, partials are neither requested from the daemon nor yielded."""

    def has_ended(self) -> bool:
        """Whether no future event is requested."""
        return not self.follow or (self.until is not None and time.time() >= self.until)


async def subscribe_to_events(
    locator: Locator, stream: str | None, options: ListenOptions
) -> AsyncGenerator[Event]:
    if options.since is None and options.has_ended():
        options = options._replace(since=0)
    earliest = options.since.timestamp() if isinstance(options.since, datetime) else -math.inf
    latest = math.inf if options.until is None else options.until
    subscription = _Subscription(await connect_when_ready(locator), stream, options)
    try:
        while not subscription.has_ended:
            for fields in await subscription.receive_maps():
                publish_time = _get_publish_time(fields)
                if publish_time is not None and publish_time >= latest:
                    return
                if publish_time is not None and publish_time < earliest:
                    continue
                is_partial = fields.get("type") == PartialEvent.type
                if is_partial and (fields.get("omitted") or not options.partials):
                    continue
                is_selected = stream is None or fields.get("stream") in (stream, "")
                if is_selected and (event := parse_event(fields)):
                    yield event
    except codec.MessageError as error:
        raise make_bad_reply_error(error) from None
    finally:
        subscription.close()


def _get_publish_time(fields: dict[str, object]) -> float | None:
    """Return an event's Unix time, or None for `events_lost`, which has the time of its replay."""
    timestamp = fields.get("time")
    return (
        timestamp if isinstance(timestamp, float) and fields.get("code") != "events_lost" else None
    )


class _Subscription:
    def __init__(self, control: Connection, stream: str | None, options: ListenOptions) -> None:
        self.has_ended = False
        self._location = control.location
        self._control: Connection | None = control
        self._options = options
        since = options.since
        self._cursor = (
            None if since is None or isinstance(since, int | datetime) else Cursor(*since)
        )
        self._is_behind = True
        self._next_fields: dict[str, Any] | None = None
        """An event that has been read from the socket, but not consumed."""
        self._socket = self._location.create_socket(zmq.SUB)
        self._socket.subscribe(b"")  # Without all events, `seq` would have gaps.
        if not options.partials or options.has_ended():
            self._socket.subscribe(create_filter_topic(None))
        elif stream is not None:
            self._socket.subscribe(create_filter_topic(stream))
        self._socket.connect(self._location.events_endpoint)

    def close(self) -> None:
        self._socket.close()
        if self._control:
            self._control.close()

    async def receive_maps(self) -> list[dict[str, object]]:
        if self._is_behind or self._cursor is None or self._options.has_ended():
            maps = await self._replay_events()
            if maps is None:
                await asyncio.sleep(_RETRY_INTERVAL_S)
            return maps or []
        remaining_s = math.inf if self._options.until is None else self._options.until - time.time()
        is_unread = self._next_fields is None
        if (fields := await self._receive_fields(min(_IDLE_TIMEOUT_S, remaining_s))) is None:
            return await self._replay_events() or []
        epoch, seq = fields.get("epoch"), fields.get("seq", 0)
        if (epoch, seq) == (self._cursor.epoch, self._cursor.seq + 1):
            self._cursor = Cursor(self._cursor.epoch, seq)
            return [fields]
        self._is_behind = epoch != self._cursor.epoch or seq > self._cursor.seq
        if self._is_behind and is_unread:  # The replay may omit its text.
            self._next_fields = fields
        return []

    async def _receive_fields(self, timeout_s: float) -> dict[str, Any] | None:
        """Return the next published event, or None after `timeout_s`."""
        fields, self._next_fields = self._next_fields, None
        if fields is None and await self._socket.poll(max(timeout_s, 0) * 1000):
            return codec.unpack_frame((await self._socket.recv_multipart())[-1])
        return fields

    async def _restore_text(self, replayed: dict[str, Any], deadline: float) -> dict[str, Any]:
        """Return the published version of an `omitted` event if it has arrived, or else that."""
        cursor = replayed["epoch"], replayed["seq"]
        while fields := await self._receive_fields(deadline - time.monotonic()):
            if (published_cursor := (fields.get("epoch", 0), fields.get("seq", 0))) == cursor:
                return fields
            if published_cursor > cursor:
                self._next_fields = fields
                break
        return replayed

    async def _replay_events(self) -> list[dict[str, object]] | None:
        """Return the next page of replayed events, or None while the daemon is unreachable."""
        has_ended = self._options.has_ended()
        if self._control is None:
            try:
                await self._location.probe_sockets()
            except OSError:
                if has_ended:
                    raise ClientError(
                        "the daemon has not returned, so its last finals may be missing",
                        code="disconnected",
                    ) from None
                return None
            self._control = Connection(self._location)
        try:
            page = await self._control.request_reply(
                await self._build_replay_request(self._control), Replayed
            )
        except ClientError as error:
            if has_ended or error.code not in ("disconnected", "timeout"):
                raise
            log.warning("lost the connection to the daemon; waiting for it to return")
            self._control.close()
            self._control = None
            return None
        self._cursor, self._is_behind = Cursor(page.epoch, page.seq), page.more
        self.has_ended = has_ended and not page.more
        deadline = time.monotonic() + (0 if page.more else _IN_FLIGHT_TIMEOUT_S)
        return [
            await self._restore_text(fields, deadline) if fields.get("omitted") else fields
            for fields in map(codec.unpack_frame, page.events)
        ]

    async def _build_replay_request(self, control: Connection) -> Replay:
        if self._cursor:
            return Replay(epoch=self._cursor.epoch, seq=self._cursor.seq)
        if isinstance(since := self._options.since, int):
            return Replay(seq=since)
        status = await control.request_reply(GetStatus(), Status)
        if isinstance(since, datetime):
            if status.journal == "off" and since.timestamp() < status.epoch / 1000:
                log.warning(NO_JOURNAL_WARNING)
            return Replay(time=since.timestamp())
        # On the daemon's clock. A slow reply moves the start earlier, which loses nothing.
        return Replay(uptime_s=status.uptime_s - (time.monotonic() - self._options.start_time))
