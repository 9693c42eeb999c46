"""Stores, expires and deletes events: in memory, in the journal, and in the search index."""

import asyncio
import contextlib
import functools
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from kiku.clients.messages import TRANSIENT_TYPES, Cursor, EndEvent, Event, StartEvent
from kiku.daemon.errors import RequestError
from kiku.daemon.logs import log
from kiku.daemon.outputs import tables
from kiku.daemon.outputs.entries import Entry
from kiku.daemon.outputs.event_store import EventStore
from kiku.daemon.outputs.journal import Journal
from kiku.daemon.outputs.journal_writer import JournalWriter
from kiku.daemon.outputs.search_index import SearchIndex
from kiku.daemon.outputs.throttle import Throttle

# Transient events are retained only to cover the time that a subscriber takes to connect.
_MAX_TRANSIENT_COUNT = 100
_MAX_TRANSIENT_AGE_S = 5.0
_MAINTENANCE_INTERVAL_S = 60.0
_RETRY_INTERVAL_S = 2.0
_WIPE_TIMEOUT_S = 3


class Transient(NamedTuple):
    entry: Entry
    stream_id: str
    send_time: float
    """From `time.monotonic`."""


class Retention:
    """The event loop owns the in-memory store, and `writer`'s thread owns the journal."""

    def __init__(self, max_events: int, journal: Journal | None) -> None:
        self.max_events = max_events
        """The limit of the in-memory store."""
        self.memory = EventStore(tables.connect(":memory:"))
        self.writer = JournalWriter(journal, self.memory) if journal else None
        self.open_stream_ids: set[str] = set()
        self._throttle = Throttle(self.open_stream_ids)
        index_path = journal.index_path if journal else None
        self.index = SearchIndex(
            self.read_store, self._clear_stale_blocks, index_path, self._throttle
        )
        self.transients: deque[Transient] = deque(maxlen=_MAX_TRANSIENT_COUNT)
        self._unsent_count = 0
        """The number of events at the end of `memory` that wait for their commit."""
        self._maintenance_requested = asyncio.Event()

    def get_journal_state(self) -> str:
        """Return "off", "on" or "failing"."""
        if self.writer is None:
            return "off"
        self.writer.check_file()
        return "failing" if self.writer.failure else "on"

    async def read_store[T](self, read: Callable[[EventStore], T]) -> T:
        """Call `read` with the store that has the sessions, on its thread. Raises sqlite3.Error."""
        if (writer := self.writer) is None:
            return read(self.memory)
        return await writer.run_on_thread(lambda: read(writer.journal.get_store()))

    def add_event(self, event: Event, entry: Entry) -> None:
        """Store an event that is not transient in memory, from where `writer` copies it."""
        if isinstance(event, StartEvent):
            self.open_stream_ids.add(event.stream_id)
        elif isinstance(event, EndEvent):
            self.open_stream_ids.discard(event.stream_id)
        self.memory.append_entries([entry])
        self._unsent_count += 1
        self._expire_memory()

    def mark_sent(self, event: Event, entry: Entry) -> None:
        if event.type in TRANSIENT_TYPES:
            self.transients.append(Transient(entry, event.stream_id, time.monotonic()))
        else:
            self._unsent_count -= 1

    async def read_entries_after(self, cursor: Cursor, limit: int) -> list[Entry]:
        """Return unordered entries that include the `limit` next ones after `cursor`."""
        entries = self.memory.read_entries_after(cursor, limit)
        if (writer := self.writer) and not (entries and entries[0].previous <= cursor):
            entries += await writer.run_on_thread(
                lambda: writer.journal.read_entries_after(cursor, limit)
            )
        return list({entry.cursor: entry for entry in entries}.values())

    def list_transients_after(self, cursor: Cursor) -> list[Entry]:
        min_send_time = time.monotonic() - _MAX_TRANSIENT_AGE_S
        return [
            t.entry
            for t in self.transients
            if t.entry.cursor > cursor and t.send_time > min_send_time
        ]

    async def run_maintenance_loop(self) -> None:
        """Expire events and wipe their text from the disk, even while no new events arrive."""
        journal, loop = self.writer.journal if self.writer else None, asyncio.get_running_loop()

        def request_maintenance() -> None:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._maintenance_requested.set)

        if journal:
            journal.on_state_change = request_maintenance
        try:
            while True:
                self._maintenance_requested.clear()
                try:
                    await self._run_maintenance()
                except (sqlite3.Error, OSError) as error:
                    if not (journal and journal.failure):  # A failure has been logged already.
                        log.warning("history maintenance failed", reason=str(error))
                is_failing = journal and journal.failure
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(
                        _RETRY_INTERVAL_S if is_failing else _MAINTENANCE_INTERVAL_S
                    ):
                        await self._maintenance_requested.wait()
        finally:
            self.index.close()

    async def finish_pending_writes(self) -> None:
        """Finish the pending writes: the backlog, deletions, expiry and migration."""
        await self._throttle.repeat_step(self.memory.erase_deleted_batch)
        await self._throttle.repeat_step(self._expire_memory)
        if writer := self.writer:
            await writer.write_backlog()
            with contextlib.suppress(sqlite3.Error):  # Deleted sessions stay hidden meanwhile.
                await self._throttle.repeat_step(
                    writer.journal.erase_deleted_batch, writer.run_on_thread
                )
            await self._throttle.repeat_step(writer.journal.expire_batch, writer.run_on_thread)
            await self._throttle.repeat_step(writer.journal.migrate_batch, writer.run_on_thread)

    async def hide_sessions(self, stream_ids: Sequence[str]) -> None:
        """Record the sessions' deletion. Maintenance erases them, unless the next method does."""
        if self.writer:
            await self.write_store(lambda store: store.mark_deleted(stream_ids))
        self.memory.mark_deleted(stream_ids)
        remaining = [each for each in self.transients if each.stream_id not in stream_ids]
        self.transients = deque(remaining, maxlen=_MAX_TRANSIENT_COUNT)

    async def wipe_hidden_sessions(self) -> None:
        """Overwrite the deleted sessions' text. Raises RequestError if some of it remains."""
        try:
            is_wiped = await self._wipe_deleted()
        finally:
            self._maintenance_requested.set()
        if not is_wiped:
            raise RequestError(
                "not_wiped",
                "the session is deleted, but its text stays on the disk while another program "
                "reads the journal, or the disk is full; it goes within a minute after that",
            )

    async def wipe_stale_text(self) -> None:
        """Finish the pending writes, and remove deleted and expired text from the files."""
        try:
            await self.finish_pending_writes()
            await self.index.drop_stale_blocks()
        finally:
            if writer := self.writer:
                await writer.run_on_thread(writer.journal.wipe_deleted_text)

    async def write_store(self, write: Callable[[EventStore], None]) -> None:
        """Like `read_store`, but raises sqlite3.Error if the journal is not writable."""

        def write_journal(journal: Journal) -> None:
            with journal.open_for_writing() as store:
                write(store)

        if self.writer:
            await self.writer.run_on_thread(functools.partial(write_journal, self.writer.journal))
        else:
            write(self.memory)

    def _expire_memory(self) -> bool:
        return self.memory.expire_batch(max(self.max_events, self._unsent_count))

    async def _wipe_deleted(self) -> bool:
        await self._throttle.repeat_step(self.memory.erase_deleted_batch)
        try:
            if writer := self.writer:
                await self._throttle.repeat_step(
                    writer.journal.erase_deleted_batch, writer.run_on_thread
                )
            await self.index.drop_stale_blocks()
        except sqlite3.Error:
            return False
        for _ in range(_WIPE_TIMEOUT_S):
            if not writer or await writer.run_on_thread(writer.journal.wipe_deleted_text):
                return True
            await asyncio.sleep(1)
        return False

    async def _clear_stale_blocks(self, blocks: Iterable[int]) -> None:
        await self.write_store(lambda store: store.clear_stale_blocks(blocks))

    async def _run_maintenance(self) -> None:
        await self.wipe_stale_text()
        if self.writer and not self.writer.failure:  # Memory is indexed only for a search.
            await self.index.index_new_events()
