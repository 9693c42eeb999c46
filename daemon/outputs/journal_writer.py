"""The journal's thread, which keeps disk I/O off the event loop."""

import asyncio
import contextlib
import functools
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from kiku.clients.messages import Cursor
from kiku.daemon.logs import log
from kiku.daemon.outputs.entries import Entry
from kiku.daemon.outputs.event_store import BATCH_SIZE, EventStore
from kiku.daemon.outputs.journal import Journal

COMMIT_TIMEOUT_S = 5.0
"""After this, events are sent without waiting for the journal, which bounds the send queue."""
_FILE_CHECK_TIMEOUT_S = 0.05
_SHUTDOWN_TIMEOUT_S = 2.0
"""How long shutdown waits for a stalled journal to catch up."""


class JournalWriter:
    """Copies events from `memory` to `journal`, and runs every other call of `journal`.

    The calls run on one thread, in order, so the journal needs no lock.
    """

    def __init__(self, journal: Journal, memory: EventStore) -> None:
        self.journal = journal
        self._memory = memory
        self._executor = ThreadPoolExecutor(1, "kiku-journal")
        # Not the loop's default executor, whose threads `asyncio.run` waits for at shutdown.
        self._side_executor = ThreadPoolExecutor(1, "kiku-journal-side")
        """For disk I/O that uses no connection, and must not queue behind a blocked write."""
        self._last_future: Future[Any] | None = None
        self._recovery_task: asyncio.Task[None] | None = None

    @property
    def failure(self) -> str | None:
        """Why events are being sent without a commit, if they are."""
        if self.journal.is_stalled:
            return f"a write has taken more than {COMMIT_TIMEOUT_S:g} s"
        return self.journal.failure

    def check_file(self) -> None:
        """Update `failure` if the file was replaced. A busy thread checks that by itself."""
        if self._last_future is None or self._last_future.done():
            with contextlib.suppress(TimeoutError):
                self._submit_call(self.journal.check_file).result(_FILE_CHECK_TIMEOUT_S)

    async def run_on_thread[T](self, function: Callable[[], T]) -> T:
        """Return the result of calling `function` on the journal's thread."""
        return await asyncio.wrap_future(self._submit_call(function))

    async def describe_error(self, error: OSError | sqlite3.Error) -> str:
        future = self._side_executor.submit(self.journal.describe_error, error)
        return await asyncio.wrap_future(future)

    async def commit_events(self) -> None:
        """Like `write_backlog`, but mark the journal as stalled after `COMMIT_TIMEOUT_S`."""
        if self.journal.is_stalled:
            return
        try:
            async with asyncio.timeout(COMMIT_TIMEOUT_S):
                await self.write_backlog()
        except TimeoutError:
            self.journal.is_stalled = True
            path = str(self.journal.path)
            log.error("the journal cannot be written", path=path, reason=self.failure)
            self._recovery_task = asyncio.create_task(self._recover_from_stall())

    async def write_backlog(self) -> None:
        """Return once every event now in memory is committed, or `journal.failure` is set."""
        journal, target = self.journal, self._memory.read_last_cursor()
        while True:
            last_cursor = journal.last_cursor
            if not await self.run_on_thread(
                functools.partial(journal.append_batch, self._read_batch(last_cursor), last_cursor)
            ):
                return
            if (
                target
                and journal.last_cursor
                and journal.last_cursor >= target
                and not journal.failure
            ):
                return

    async def flush_at_shutdown(self) -> None:
        """Like `commit_events`, but give a stalled journal `_SHUTDOWN_TIMEOUT_S` to catch up."""
        await self.commit_events()
        if self._recovery_task:
            await asyncio.wait([self._recovery_task], timeout=_SHUTDOWN_TIMEOUT_S)
        if self.journal.is_stalled:
            log.error("stopping without the last events in the journal", reason=self.failure)

    def close(self, timeout_s: float | None) -> None:
        """Close the journal after the submitted calls. A stalled one is not waited for."""
        wait([self._submit_call(self.journal.close)], 0 if self.journal.is_stalled else timeout_s)
        self._executor.shutdown(wait=False)
        self._side_executor.shutdown(wait=False)

    def _submit_call[T](self, function: Callable[[], T]) -> Future[T]:
        self._last_future = future = self._executor.submit(function)
        return future

    def _read_batch(self, after: Cursor | None) -> list[Entry]:
        return self._memory.read_entries_after(after or Cursor(0, 0), BATCH_SIZE)

    async def _recover_from_stall(self) -> None:
        journal = self.journal
        try:
            await asyncio.wrap_future(self._side_executor.submit(journal.mark_incomplete))
            await self.write_backlog()
            while not journal.failure and self._read_batch(journal.last_cursor):
                await self.write_backlog()
        finally:
            journal.is_stalled = False
        if not journal.failure:
            log.info("the journal is written again")
        journal.on_state_change()  # Maintenance then removes the marker file.
