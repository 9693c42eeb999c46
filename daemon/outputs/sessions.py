"""Lists, searches, reads and deletes sessions. A session is one stream's retained events."""

import asyncio
import json
import math

from kiku.clients import codec
from kiku.clients.limits import MAX_SEARCH_CHARACTERS
from kiku.clients.messages import Cursor, FinalEvent
from kiku.clients.requests import (
    CorrectSession,
    Deleted,
    DeleteSession,
    DeleteSessions,
    HistoryRequest,
    Hit,
    Hits,
    ListSessions,
    ReadSession,
    RenameSpeakers,
    Reply,
    SaveSession,
    SearchSessions,
    SessionEvents,
    SessionList,
)
from kiku.daemon.errors import RequestError
from kiku.daemon.logs import log
from kiku.daemon.outputs.corrections import Correction, correct_final
from kiku.daemon.outputs.entries import Entry, pack_loss_warning
from kiku.daemon.outputs.event_store import EventStore
from kiku.daemon.outputs.hits import build_hits
from kiku.daemon.outputs.retention import Retention
from kiku.daemon.outputs.session_editor import SessionEditor
from kiku.daemon.outputs.session_filter import Condition, SessionFilter, parse_filter
from kiku.daemon.outputs.session_lookup import SessionLookup, get_next_page

_PAGE_SIZE = 100
_FILTER_BATCH_SIZE = 2000


class Sessions:
    """Each method works in small batches, so as not to delay events, and may raise RequestError."""

    def __init__(self, retention: Retention) -> None:
        self._retention = retention
        self._lookup = SessionLookup(retention)
        self.editor = SessionEditor(retention, self._lookup)

    async def handle_request(self, request: HistoryRequest) -> Reply:
        match request:
            case ListSessions():
                return await self.list_sessions(request)
            case SearchSessions():
                return await self.search_finals(request)
            case ReadSession():
                return await self.read_session(request)
            case DeleteSession():
                return await self.delete_session(request)
            case DeleteSessions():
                return await self.delete_sessions(request)
            case CorrectSession():
                return await self.editor.correct_session(request)
            case RenameSpeakers():
                return await self.editor.rename_speakers(request)
            case SaveSession():
                return await self.editor.save_session(request)
        raise TypeError(f"{request.type} has no handler")

    async def list_sessions(self, request: ListSessions) -> SessionList:
        since, until, condition = parse_filter(request)
        # A session without an `end` event is open only if it has this run's epoch.
        run_cursor = self._retention.memory.find_cursor("true")
        condition = condition.add_clause(
            "start < ? AND (last_time >= ? OR (NOT ended AND epoch = ?))",
            *(until, since, run_cursor and run_cursor.epoch),
        )
        async with self._lookup.prepare_store(request.page):
            return await self._lookup.select_sessions(condition, request.limit, request.page)

    async def search_finals(self, request: SearchSessions) -> Hits:
        session_filter = parse_filter(request)
        if not request.text.strip() or len(request.text) > MAX_SEARCH_CHARACTERS:
            raise RequestError("bad_request", f"search for 1 to {MAX_SEARCH_CHARACTERS} characters")
        hits: list[Hit] = []
        async with self._lookup.prepare_store(request.page):
            event_ids = await self._find_event_ids(request, session_filter)
            final_count = 0
            for event_id in event_ids[: request.limit]:
                final_hits = await self._read_hits(event_id, request.text, session_filter)
                if hits and len(hits) + len(final_hits) > request.limit:
                    break  # `next_page` is an event's id, so a page cannot split a final.
                hits += final_hits
                final_count += 1
                await asyncio.sleep(0)
        return Hits(
            hits=tuple(hits),
            next_page=get_next_page(event_ids, final_count),
            journal=self._retention.get_journal_state(),
        )

    async def read_session(self, request: ReadSession) -> SessionEvents:
        async with self._lookup.prepare_store(request.page):
            session = await self._lookup.find_session(request.stream_id)
            corrections = await self._lookup.read_corrections(session.stream_id)
            rows = await self._lookup.query_rows(
                "SELECT id FROM details WHERE stream_id = ? AND id > ? ORDER BY id LIMIT ?",
                *(session.stream_id, request.page or 0, _PAGE_SIZE + 1),
            )
            ids = [event_id for [event_id] in rows]
            entries = await self._retention.read_store(
                lambda store: [*map(store.read_entry, ids[:_PAGE_SIZE])]
            )
        frames = []
        for entry in entries:
            frames.append(_pack_entry(entry, [] if request.original else corrections))
            if corrections:
                await asyncio.sleep(0)
        return SessionEvents(
            session=session,
            events=tuple(filter(None, frames)),
            next_page=get_next_page(ids, _PAGE_SIZE),
            journal=self._retention.get_journal_state(),
        )

    async def delete_session(self, request: DeleteSession) -> Deleted:
        async with self._lookup.prepare_store():
            session = await self._lookup.find_session(request.stream_id)
            log.info("deleting a session", stream_id=session.stream_id)
            await self._retention.hide_sessions([session.stream_id])
            await self._retention.wipe_hidden_sessions()
        return Deleted(session=session)

    async def delete_sessions(self, request: DeleteSessions) -> SessionList:
        since, until, condition = parse_filter(request)
        if (request.since, request.until, condition) == (None, None, Condition()):
            raise RequestError("bad_request", "give `tags`, `stream`, `since` or `until`")
        condition = condition.add_clause("start >= ? AND last_time < ?", since, until)
        async with self._lookup.prepare_store(request.page):
            if (writer := self._retention.writer) and writer.failure:
                # The newest sessions are then only in memory, and the filter would miss them.
                message = f"the journal cannot be written: {writer.failure}"
                raise RequestError("journal_failed", message)
            page = await self._lookup.select_sessions(condition, request.limit, request.page)
            log.info("deleting sessions", count=len(page.sessions))
            await self._retention.hide_sessions([each.stream_id for each in page.sessions])
            if page.next_page is None:  # An earlier `not_wiped` would leave later pages visible.
                await self._retention.wipe_hidden_sessions()
        return page

    async def _find_event_ids(
        self, request: SearchSessions, session_filter: SessionFilter
    ) -> list[int]:
        """Return the ids of the newest matching finals: all of them, or more than one page."""
        since, until, condition = session_filter
        ids = await self._retention.read_store(
            lambda store: _find_id_range(store, since, until, request.page)
        )
        find_event_ids = self._retention.index.find_event_ids
        if condition == Condition():
            return await find_event_ids(request.text, ids, request.limit + 1)
        event_ids: list[int] = []
        while len(event_ids) <= request.limit and (
            candidates := await find_event_ids(request.text, ids, _FILTER_BATCH_SIZE)
        ):
            rows = await self._lookup.query_rows(
                "SELECT details.id FROM details CROSS JOIN sessions USING (stream_id)"
                f" WHERE details.id IN (SELECT value FROM json_each(?)) AND {condition.sql}"
                " ORDER BY details.id DESC",
                *(json.dumps(candidates), *condition.parameters),
            )
            event_ids += [event_id for [event_id] in rows]
            ids = range(ids.start, candidates[-1])
        return event_ids

    async def _read_hits(
        self, event_id: int, text: str, session_filter: SessionFilter
    ) -> list[Hit]:
        def read_final(store: EventStore) -> tuple[FinalEvent, list[str], list[str]] | None:
            event = (entry := store.read_entry(event_id, will_parse=True)) and entry.parse_event()
            if not isinstance(event, FinalEvent):
                return None
            corrections = store.annotations.read_values([event.stream_id], "correction")
            names = store.annotations.read_values([event.stream_id], "speaker_name")
            return event, corrections[event.stream_id], names[event.stream_id]

        if (stored := await self._retention.read_store(read_final)) is None:
            return []
        final, corrections, speaker_names = stored
        if not session_filter.since <= final.time < session_filter.until:
            return []
        final = correct_final(final, map(Correction.deserialize, corrections))
        return build_hits(final, text, speaker_names)


def _pack_entry(entry: Entry | None, corrections: list[Correction]) -> bytes:
    """Return the corrected event, a warning if it is corrupt, or b"" if it is deleted."""
    if entry is None:
        message = "the journal is damaged here, so a final may be lost"
        return pack_loss_warning(Cursor(0, 0), message)
    if corrections and isinstance(event := entry.parse_event(), FinalEvent):
        return codec.pack_message(correct_final(event, corrections))
    return entry.frame


def _find_id_range(store: EventStore, since: float, until: float, page: int | None) -> range:
    start, stop = store.first_id, store.last_id + 1
    if since > -math.inf:
        rows = store.query_rows(
            "SELECT id FROM events WHERE time >= ? ORDER BY time LIMIT 1", since
        )
        start = rows[0][0] if rows else stop
    if until < math.inf:
        rows = store.query_rows(
            "SELECT id FROM events WHERE time < ? ORDER BY time DESC LIMIT 1", until
        )
        stop = rows[0][0] + 1 if rows else start
    return range(start, stop if page is None else min(stop, page))
