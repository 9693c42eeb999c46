"""The session history's client methods, with pagination."""

import abc
import dataclasses
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from typing import Any, Protocol

from kiku.clients import codec
from kiku.clients.connection import make_bad_reply_error
from kiku.clients.discovery import log
from kiku.clients.errors import ClientError
from kiku.clients.limits import MAX_REQUEST_BYTES, MAX_RESULTS
from kiku.clients.messages import TRANSIENT_TYPES, Event, parse_event
from kiku.clients.requests import (
    Corrected,
    CorrectSession,
    Deleted,
    DeleteSession,
    DeleteSessions,
    HistoryPage,
    HistoryQuery,
    HistoryRequest,
    Hit,
    Hits,
    ListSessions,
    ReadSession,
    Renamed,
    RenameSpeakers,
    Reply,
    Saved,
    SaveSession,
    SearchSessions,
    Session,
    SessionEvents,
    SessionList,
)

Texts = str | Iterable[str]
"""One text, or several."""

NO_JOURNAL_WARNING = (
    "the daemon has no journal, so this covers only what it retains since its start; "
    "set journal.path to keep more"
)
_TIMEOUT_S = 1800.0
"""Long, because after an upgrade the daemon first indexes the entire journal."""
_MAX_SAVED_BYTES = MAX_REQUEST_BYTES // 2
"""The size of the events in one request, which leaves space for its tags and speaker names."""
_WARNING_BY_JOURNAL_STATE = {
    "off": NO_JOURNAL_WARNING,
    "failing": "the journal cannot be written, so the newest finals are not covered",
}


def to_unix_time(value: datetime | None) -> float | None:
    if value is not None and not isinstance(value, datetime):
        raise ClientError(f"a time must be a datetime, not {value!r}", code="bad_request")
    return None if value is None else value.timestamp()


def to_tuple(texts: Texts) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)


class Requester(Protocol):
    async def request_reply[R: Reply](
        self, request: HistoryRequest, reply_type: type[R], timeout_s: float
    ) -> R: ...


class HistoryClient(abc.ABC):
    """A `stream_id` may be a unique prefix. `tags` selects the sessions that have all of them."""

    @abc.abstractmethod
    def _connect_to_history(self) -> AbstractAsyncContextManager[Requester]:
        """Return the connection for one call."""

    async def list_sessions(
        self,
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        stream: str | None = None,
        tags: Texts = (),
    ) -> list[Session]:
        """Return the sessions that overlap the range from `since` to `until`, newest first."""
        query = ListSessions(**_build_filter(since, until, stream, tags))
        return await self._collect_results(query, SessionList, lambda page: page.sessions)

    async def search(
        self,
        text: str,
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        stream: str | None = None,
        tags: Texts = (),
        limit: int | None = 100,
    ) -> list[Hit]:
        """Return the finals that contain every word of `text`, in any of its forms, newest first.

        Case, accents and punctuation are ignored, and nothing in `text` is an operator.
        """
        query = SearchSessions(text=text, **_build_filter(since, until, stream, tags))
        return await self._collect_results(query, Hits, lambda page: page.hits, limit)

    async def get_session(self, stream_id: str) -> Session:
        """Return the session's summary, which has its tags and speaker names."""
        request = ReadSession(stream_id=stream_id, original=True)
        return (await self._send_history_request(request, SessionEvents)).session

    async def read_session(self, stream_id: str, *, original: bool = False) -> list[Event]:
        """Return the session's retained events in order, as `format_transcript` accepts them.

        The finals have the session's corrections, unless `original` is set.
        """
        frames: list[bytes] = []
        request = ReadSession(stream_id=stream_id, original=original)
        async with self._connect_to_history() as requester:
            async for page in _fetch_pages(requester, request, SessionEvents):
                frames += page.events
        if page.session.incomplete:
            log.warning(
                "this transcript is incomplete: some of its finals have expired or are lost"
            )
        try:
            return [event for frame in frames if (event := parse_event(codec.unpack_frame(frame)))]
        except codec.MessageError as error:
            raise make_bad_reply_error(error) from None

    async def delete_session(self, stream_id: str) -> Session:
        """Delete the session's text from the daemon's memory and files, and return its summary."""
        request = DeleteSession(stream_id=stream_id)
        return (await self._send_history_request(request, Deleted)).session

    async def delete_sessions(
        self,
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        stream: str | None = None,
        tags: Texts = (),
    ) -> list[Session]:
        """Delete the matching sessions that lie entirely in the time range, and return them.

        A call with no filter raises ClientError.
        """
        query = DeleteSessions(**_build_filter(since, until, stream, tags))
        return await self._collect_results(query, SessionList, lambda page: page.sessions)

    async def correct_session(self, stream_id: str, wrong: str, right: str) -> int:
        """Replace `wrong` wherever the session is searched or read. Return how often it occurs."""
        request = CorrectSession(stream_id=stream_id, wrong=wrong, right=right)
        return (await self._send_history_request(request, Corrected)).count

    async def rename_speakers(self, stream_id: str, speaker_names: Texts) -> Session:
        """Replace the names, which are in the order of the labels. "" leaves a speaker unnamed."""
        request = RenameSpeakers(stream_id=stream_id, speaker_names=to_tuple(speaker_names))
        return (await self._send_history_request(request, Renamed)).session

    async def save_events(
        self,
        events: Iterable[Event],
        *,
        tags: Texts = (),
        speaker_names: Texts = (),
        redacted: Texts = (),
    ) -> list[Session]:
        """Store each stream of `events` as a new session, without publishing it. Return them.

        `redacted` names the kinds of value that are redacted in `events`. With no events, the call
        only checks that it could store some.
        """
        request = SaveSession(
            tags=to_tuple(tags), speaker_names=to_tuple(speaker_names), redacted=to_tuple(redacted)
        )
        frames_by_stream: dict[str, list[bytes]] = {}
        for event in events:
            if event.stream_id and event.type not in TRANSIENT_TYPES:
                frames_by_stream.setdefault(event.stream_id, []).append(codec.pack_message(event))
        sessions = []
        async with self._connect_to_history() as requester:
            for frames in frames_by_stream.values() or [[]]:
                session = None
                for batch in _split_frames(frames):
                    stream_id = session.stream_id if session else None
                    part = dataclasses.replace(request, events=batch, stream_id=stream_id)
                    session = (await requester.request_reply(part, Saved, _TIMEOUT_S)).session
                sessions += [session] if session else []
        return sessions

    async def _send_history_request[R: Reply](
        self, request: HistoryRequest, reply_type: type[R]
    ) -> R:
        async with self._connect_to_history() as requester:
            return await requester.request_reply(request, reply_type, _TIMEOUT_S)

    async def _collect_results[P: HistoryPage, T](
        self,
        query: HistoryQuery,
        page_type: type[P],
        get_results: Callable[[P], Sequence[T]],
        limit: int | None = None,
    ) -> list[T]:
        """Return up to `limit` results of `query`. `get_results` extracts them from each page."""
        results: list[T] = []
        query = dataclasses.replace(
            query, limit=MAX_RESULTS if limit is None else min(limit, MAX_RESULTS)
        )
        async with self._connect_to_history() as requester:
            async for page in _fetch_pages(requester, query, page_type):
                results += get_results(page)
                if limit is not None and len(results) >= limit:
                    break
        return results[:limit]


def _build_filter(
    since: datetime | None, until: datetime | None, stream: str | None, tags: Texts
) -> dict[str, Any]:
    times = {"since": to_unix_time(since), "until": to_unix_time(until)}
    return {**times, "stream": stream, "tags": to_tuple(tags)}


def _split_frames(frames: Iterable[bytes]) -> Iterator[tuple[bytes, ...]]:
    """Yield at least one batch, each of at most `_MAX_SAVED_BYTES` or one frame."""
    batch: list[bytes] = []
    byte_count = 0
    for frame in frames:
        if batch and byte_count + len(frame) > _MAX_SAVED_BYTES:
            yield tuple(batch)
            batch, byte_count = [], 0
        batch.append(frame)
        byte_count += len(frame)
    yield tuple(batch)


async def _fetch_pages[P: HistoryPage](
    requester: Requester, request: HistoryQuery | ReadSession, page_type: type[P]
) -> AsyncIterator[P]:
    page = await requester.request_reply(request, page_type, _TIMEOUT_S)
    if warning := _WARNING_BY_JOURNAL_STATE.get(page.journal):
        log.warning(warning)
    yield page
    while page.next_page is not None:
        request = dataclasses.replace(request, page=page.next_page)
        page = await requester.request_reply(request, page_type, _TIMEOUT_S)
        yield page
