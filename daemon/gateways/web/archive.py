"""Serves the page's history requests. Deletion and corrections need the control socket."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from kiku.clients import codec
from kiku.clients.requests import (
    ListSessions,
    ReadSession,
    RenameSpeakers,
    SearchSessions,
    SessionEvents,
)
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.sessions import Sessions

Fields = dict[str, Any]

_GAP_WARNING_CODES = ("events_lost", "audio_dropped")
_UNUSED_FIELDS = ("v", "text", "verbatim", "alternatives", "slots")
_NO_SESSION_MESSAGE = "This session is not in the history. It may have expired, or been deleted."


@dataclass(frozen=True)
class _SessionPosition:
    stream_id: str
    page: int | None = None
    utterance: int = 0
    """Events before this utterance are omitted."""


class Archive:
    """Each method raises RequestError, or MessageError if `fields` do not match its request."""

    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions

    async def list_sessions(self, fields: Fields) -> Fields:
        return codec.to_map(
            await self._sessions.list_sessions(codec.from_map(ListSessions, fields))
        )

    async def search_sessions(self, fields: Fields) -> Fields:
        return codec.to_map(
            await self._sessions.search_finals(codec.from_map(SearchSessions, fields))
        )

    async def rename_speakers(self, fields: Fields) -> Fields:
        return codec.to_map(
            await self._sessions.editor.rename_speakers(codec.from_map(RenameSpeakers, fields))
        )

    async def read_session(self, fields: Fields) -> Fields:
        """Return a page of finals and gap warnings. Its `page` field requests the same page."""
        position = codec.from_map(_SessionPosition, fields)
        page_token = position.page
        async for page in iterate_pages(self._sessions, position.stream_id, position.page):
            events = list(_filter_events(map(unpack_event, page.events), position.utterance))
            if events or page.next_page is None:
                break
            page_token = page.next_page
        return {
            "session": codec.to_map(page.session),
            "events": events,
            "page": page_token,
            "next_page": page.next_page,
        }


async def iterate_pages(
    sessions: Sessions, stream_id: str, page: int | None = None
) -> AsyncIterator[SessionEvents]:
    while True:
        try:
            reply = await sessions.read_session(ReadSession(stream_id=stream_id, page=page))
        except RequestError as error:
            raise (
                RequestError("no_session", _NO_SESSION_MESSAGE)
                if error.code == "no_session"
                else error
            ) from None
        yield reply
        if (page := reply.next_page) is None:
            return
        await asyncio.sleep(0)


def unpack_event(frame: bytes) -> Fields:
    """Return the event without the fields that the page does not use."""
    return {k: v for k, v in codec.unpack_frame(frame).items() if k not in _UNUSED_FIELDS}


def _filter_events(events: Iterable[Fields], utterance: int) -> Iterator[Fields]:
    has_started = utterance == 0
    for event in events:
        has_started = has_started or event.get("utterance", -1) >= utterance
        if has_started and (event["type"] == "final" or event.get("code") in _GAP_WARNING_CODES):
            yield event
