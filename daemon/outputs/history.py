"""Replays published events to subscribers that are late or slow."""

import bisect
import time
from collections import deque
from collections.abc import Callable

from kiku.clients.messages import TRANSIENT_TYPES, Cursor, Event
from kiku.clients.requests import Replay, Replayed
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.entries import Entry, pack_loss_warning
from kiku.daemon.outputs.events import EventSequence, create_epoch
from kiku.daemon.outputs.journal import Journal
from kiku.daemon.outputs.journal_writer import COMMIT_TIMEOUT_S
from kiku.daemon.outputs.retention import Retention
from kiku.daemon.outputs.sessions import Sessions

_PAGE_SIZE = 100
# A new run's `seq` starts above the previous run's last partials, which are not journalled.
_SEQ_GAP = 100_000


class History:
    """Each non-transient event links to the previous one, so a loss is a gap in that chain."""

    def __init__(self, max_events: int, journal: Journal | None) -> None:
        self.journal = journal
        self.retention = Retention(max_events, journal)
        self.sessions = Sessions(self.retention)
        last_cursor = journal.last_cursor if journal else None
        self.sequence = (
            EventSequence(
                epoch=max(create_epoch(), last_cursor.epoch + 1), seq=last_cursor.seq + _SEQ_GAP
            )
            if last_cursor
            else EventSequence()
        )
        self._run_start = Cursor(self.sequence.epoch, self.sequence.seq)
        self._last_sent = (
            last_cursor
            if last_cursor and journal and not journal.has_trailing_gap
            else self._run_start
        )
        """The last sent event of the chain."""
        self._last_added = self._last_sent
        """The last event of the chain, which may be waiting for its commit."""
        self.head = self._run_start
        """The cursor of the last event that was sent. Replay does not go beyond it."""
        self._start_time = time.monotonic()
        self._send_times: deque[tuple[float, Cursor]] = deque()
        """The send time and cursor of each event in memory, and of the last one evicted."""

    @property
    def uptime_s(self) -> float:
        return time.monotonic() - self._start_time

    def add_event(self, event: Event, frame: bytes) -> Entry:
        """Retain `event`, which replay omits until `mark_sent`."""
        entry = Entry(event.cursor, self._last_added, event.time, frame)
        if event.type not in TRANSIENT_TYPES:
            self._last_added = event.cursor
            self.retention.add_event(event, entry)
        return entry

    def mark_sent(self, event: Event, entry: Entry) -> None:
        self.head = event.cursor
        if event.type not in TRANSIENT_TYPES:
            self._last_sent = event.cursor
            self._send_times.append((self.uptime_s, event.cursor))
            while len(self._send_times) > self.retention.max_events + 1:
                self._send_times.popleft()
        self.retention.mark_sent(event, entry)

    async def flush_journal(self) -> None:
        """Wait until the journal has every event, has failed, or has timed out."""
        if self.retention.writer:
            await self.retention.writer.flush_at_shutdown()

    def close(self, timeout_s: float | None = COMMIT_TIMEOUT_S) -> None:
        """Close the journal, and stop its thread. A timeout is as safe as a kill."""
        if self.retention.writer:
            self.retention.writer.close(timeout_s)

    async def replay_events(self, request: Replay) -> Replayed:
        cursor = await self._resolve_start_cursor(request)
        head, last_cursor = self.head, self._last_sent
        frames = []
        if cursor > head:  # from a run whose clock was ahead, or from another daemon
            frames.append(self._pack_loss_warning(cursor, self._run_start))
            cursor = self._run_start
        entries = [
            entry for entry in await self._read_entries_after(cursor) if entry.cursor <= head
        ]
        for entry in entries[:_PAGE_SIZE]:
            if entry.previous > cursor:
                frames.append(self._pack_loss_warning(cursor, entry.previous))
            if entry.frame:
                frames.append(entry.frame)
            cursor = entry.cursor
        if not (has_more := len(entries) > _PAGE_SIZE):
            if last_cursor > cursor:
                frames.append(self._pack_loss_warning(cursor, last_cursor))
            cursor = head
        return Replayed(events=tuple(frames), epoch=cursor.epoch, seq=cursor.seq, more=has_more)

    async def _resolve_start_cursor(self, request: Replay) -> Cursor:
        if not all(0 <= (value or 0) < 2**63 for value in (request.epoch, request.seq)):
            raise RequestError("bad_request", "a cursor's epoch and seq must be from 0 to 2^63 - 1")
        if (unix_time := request.time) is not None:
            journal_cursor = await self._find_in_journal(
                lambda journal: journal.find_cursor_by_time(unix_time)
            )
            return journal_cursor or self._find_cursor_by_uptime(
                self.uptime_s - (time.time() - unix_time)
            )
        if (seq := request.seq) is None:
            return self._find_cursor_by_uptime(
                self.uptime_s if request.uptime_s is None else request.uptime_s
            )
        if request.epoch is not None:
            return Cursor(request.epoch, seq)
        journal_cursor = None
        if seq < self._run_start.seq:
            journal_cursor = await self._find_in_journal(
                lambda journal: journal.find_cursor_by_seq(seq)
            )
        return journal_cursor or Cursor(self.sequence.epoch, seq)

    async def _find_in_journal(self, find: Callable[[Journal], Cursor | None]) -> Cursor | None:
        if (writer := self.retention.writer) is None:
            return None
        journal_cursor = await writer.run_on_thread(lambda: find(writer.journal))
        return journal_cursor and min(journal_cursor, self.head)

    def _find_cursor_by_uptime(self, uptime_s: float) -> Cursor:
        cursors = [self._run_start]
        if earlier_count := bisect.bisect(self._send_times, uptime_s, key=lambda mark: mark[0]):
            cursors.append(self._send_times[earlier_count - 1][1])
        monotonic_time = self._start_time + uptime_s
        cursors += [
            transient.entry.cursor
            for transient in self.retention.transients
            if transient.send_time <= monotonic_time
        ]
        return max(cursors)

    async def _read_entries_after(self, cursor: Cursor) -> list[Entry]:
        """Return the entries after `cursor` in order: all of them, or more than one page."""
        retained = (
            await self.retention.read_entries_after(cursor, _PAGE_SIZE + 1)
            if cursor < self._last_sent
            else []
        )
        return sorted(retained + self.retention.list_transients_after(cursor))

    def _pack_loss_warning(self, cursor: Cursor, last_lost: Cursor) -> bytes:
        if cursor > last_lost:
            message = "the cursor is not from this daemon's history, so finals may be lost"
        elif self.journal:
            message = (
                f"events up to seq {last_lost.seq} are not in the journal, so finals may be lost; "
                "they have expired, could not be written, or are damaged"
            )
        elif cursor.epoch != last_lost.epoch:
            message = (
                "the daemon has restarted, and finals from before that may be lost; "
                "set journal.path to keep them"
            )
        else:
            message = (
                f"events up to seq {last_lost.seq} are no longer retained, so finals may be lost"
            )
        return pack_loss_warning(last_lost, message)
