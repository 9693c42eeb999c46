"""Finds sessions by ID or by a condition, for every history request."""

import asyncio
import contextlib
import sqlite3
from collections.abc import AsyncIterator, Sequence
from typing import Any

from kiku.clients.requests import Session, SessionList
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.corrections import Correction
from kiku.daemon.outputs.event_store import EventStore
from kiku.daemon.outputs.retention import Retention
from kiku.daemon.outputs.session_filter import Condition
from kiku.daemon.outputs.tables import SAVED_EPOCH

_COLUMNS = (
    "id, stream_id, stream, start, length_s, words,"
    f" incomplete OR (epoch = {SAVED_EPOCH} AND NOT ended)"
)
_ID_BATCH_SIZE = 20_000
_MIN_ID_LENGTH = 4


class SessionLookup:
    def __init__(self, retention: Retention) -> None:
        self._retention = retention

    @contextlib.asynccontextmanager
    async def prepare_store(self, page: int | None = None) -> AsyncIterator[None]:
        """Wrap each request in this. It converts the store's errors to RequestError."""
        if not 0 <= (page or 0) < 2**63:
            raise RequestError("bad_request", "`page` must be the `next_page` of an answer")
        writer = self._retention.writer
        try:
            if writer and writer.journal.is_stalled:
                raise sqlite3.OperationalError(writer.failure)
            await self._retention.finish_pending_writes()
            yield
        except (sqlite3.Error, OSError) as error:
            cause = await writer.describe_error(error) if writer else error
            raise RequestError("journal_failed", f"the journal cannot be used: {cause}") from None

    async def query_rows(self, query: str, *values: object) -> Sequence[Any]:
        return await self._retention.read_store(lambda store: store.query_rows(query, *values))

    async def read_corrections(self, stream_id: str) -> list[Correction]:
        values = await self._retention.read_store(
            lambda store: store.annotations.read_values([stream_id], "correction")
        )
        return list(map(Correction.deserialize, values[stream_id]))

    async def select_sessions(
        self, condition: Condition, limit: int, page: int | None
    ) -> SessionList:
        """Return one page of the sessions that satisfy `condition`, newest first."""
        rows: list[Any] = []
        last_id = await self._retention.read_store(lambda store: store.last_id)
        stop = min(page or 2**63, last_id + 1)
        [[first_id]] = await self.query_rows("SELECT coalesce(min(id), ?) FROM sessions", stop)
        while stop > first_id and len(rows) <= limit:
            rows += await self.query_rows(
                f"SELECT {_COLUMNS} FROM sessions WHERE id >= ? AND id < ? AND {condition.sql}"
                " ORDER BY id DESC LIMIT ?",
                *(stop - _ID_BATCH_SIZE, stop, *condition.parameters, limit + 1),
            )
            stop -= _ID_BATCH_SIZE
            await asyncio.sleep(0)
        return SessionList(
            sessions=await self._build_sessions(rows[:limit]),
            next_page=get_next_page([row[0] for row in rows], limit),
            journal=self._retention.get_journal_state(),
        )

    async def find_session(self, stream_id: str) -> Session:
        """`stream_id` may be a unique prefix. Raises RequestError if it selects no one session."""
        prefix = stream_id.strip().lower()
        is_valid_prefix = len(prefix) >= _MIN_ID_LENGTH and prefix.isascii()
        query = f"SELECT {_COLUMNS} FROM sessions WHERE stream_id BETWEEN ? AND ? LIMIT 2"
        rows = await self.query_rows(query, prefix, f"{prefix}~") if is_valid_prefix else []
        if not rows and (writer := self._retention.writer) and writer.failure:
            message = (
                f"that session is not in the journal, which cannot be written: {writer.failure}"
            )
            raise RequestError("journal_failed", message)
        if not rows:
            raise RequestError(
                "no_session",
                f"no session has the ID {stream_id[:64]!r}; give at least {_MIN_ID_LENGTH} "
                "characters of one from `kiku history list`",
            )
        if len(rows) > 1:
            raise RequestError(
                "no_session",
                f"{prefix} begins more than one ID, such as {rows[0][1]} and {rows[1][1]}; "
                "give more of it",
            )
        return (await self._build_sessions(rows))[0]

    async def _build_sessions(self, rows: Sequence[Any]) -> tuple[Session, ...]:
        def read_annotations(store: EventStore) -> tuple[dict[str, list[str]], ...]:
            stream_ids, read_values = [row[1] for row in rows], store.annotations.read_values
            return read_values(stream_ids, "tag"), read_values(stream_ids, "speaker_name")

        tags, speaker_names = await self._retention.read_store(read_annotations)
        return tuple(
            Session(
                stream_id=stream_id,
                stream=stream,
                start=start,
                length_s=length_s,
                words=words,
                open=stream_id in self._retention.open_stream_ids,
                incomplete=bool(incomplete),
                tags=tuple(tags[stream_id]),
                speaker_names=tuple(speaker_names[stream_id]),
            )
            for _, stream_id, stream, start, length_s, words, incomplete in rows
        )


def get_next_page(ids: Sequence[int], limit: int) -> int | None:
    return ids[limit - 1] if len(ids) > limit else None
