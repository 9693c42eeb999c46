"""Retained events in SQLite, in memory or on disk. Each call takes a few milliseconds at most."""

import contextlib
import dataclasses
import sqlite3
import time
from collections.abc import Iterable, Sequence
from typing import Any

from kiku.clients import codec
from kiku.clients.messages import Cursor, EndEvent, Event, FinalEvent, StartEvent
from kiku.daemon.logs import log
from kiku.daemon.outputs import tables
from kiku.daemon.outputs.annotations import Annotations, normalize_tags
from kiku.daemon.outputs.entries import Entry

BATCH_SIZE = 50
"""The number of events that one call writes or removes."""
_BEFORE_FIRST_RUN = Cursor(tables.SAVED_EPOCH + 1, -1)


class EventStore:
    def __init__(self, database: sqlite3.Connection) -> None:
        """`database` is from `tables.connect`. If it is read-only, it may be of version 1."""
        self._database = database
        self.annotations = Annotations(self.query_rows)
        self._tags_by_open_stream: dict[str, list[str]] = {}
        """An open stream's session may be deleted or expire. Its later events get the same tags."""
        self._logged_reasons: set[str] = set()
        self.last_id: int = self._query_value("SELECT max(id) FROM events") or 0
        """No id is used twice in a run, although its event may have expired."""
        table_names = {name for [name] in self.query_rows("SELECT name FROM sqlite_master")}
        self._migrated_id: int | None = 0
        if "migration" in table_names:
            self._migrated_id = self._query_value(
                "SELECT min(last_id, ?) FROM migration", self.last_id
            )
        self._last_details_cursor = (
            self.read_last_cursor()
            if self._migrated_id is None
            else self.find_cursor("id = ?", self._migrated_id)
        )
        self._pending_deletions: dict[str, int] = {}
        """The rows of the table `deletions`."""
        if "deletions" in table_names:
            self._pending_deletions.update(
                self.query_rows("SELECT stream_id, last_id FROM deletions")
            )

    @property
    def is_migrating(self) -> bool:
        return self._migrated_id is not None

    @property
    def has_pending_deletions(self) -> bool:
        return bool(self._pending_deletions)

    def query_rows(self, query: str, *values: object) -> list[Any]:
        return self._database.execute(query, values).fetchall()

    def find_cursor(self, clause: str, *values: object) -> Cursor | None:
        rows = self.query_rows(f"SELECT epoch, seq FROM events WHERE {clause} LIMIT 1", *values)
        return Cursor(*rows[0]) if rows else None

    def read_last_cursor(self) -> Cursor | None:
        """Return the cursor of the last published event."""
        return self.find_cursor("epoch > ? ORDER BY epoch DESC, seq DESC", tables.SAVED_EPOCH)

    @property
    def first_id(self) -> int:
        return self._query_value("SELECT min(id) FROM events") or self.last_id + 1

    def append_entries(self, entries: Iterable[Entry]) -> None:
        """Insert `entries` in one transaction."""
        last_id, details_cursor = self.last_id, self._last_details_cursor
        with self._database:
            for entry in entries:
                last_id += 1
                self._insert_entry(last_id, entry)
                if self._migrated_id is None:  # Otherwise `migrate_batch` does this, in order.
                    details_cursor = self._write_details(last_id, entry, details_cursor)
        self.last_id, self._last_details_cursor = last_id, details_cursor

    def append_saved_events(self, events: Iterable[Event]) -> None:
        """Insert `events` in one transaction, at the current time and outside the replay chain."""
        last_id, now = self.last_id, time.time()
        with self._database:
            for event in events:
                last_id += 1
                stamped = dataclasses.replace(
                    event, epoch=tables.SAVED_EPOCH, seq=last_id, time=now
                )
                frame = codec.pack_message(stamped)
                self._insert_entry(last_id, Entry(stamped.cursor, Cursor(0, 0), now, frame))
                self._add_to_session(last_id, stamped)
        self.last_id = last_id

    def add_correction(self, stream_id: str, value: str) -> None:
        """Store a serialized correction, and mark the session's index blocks as stale."""
        with self._database:
            self.annotations.add_values(stream_id, "correction", [value])
            self.query_rows(
                "INSERT OR IGNORE INTO stale_blocks"
                f" SELECT DISTINCT id / {tables.BLOCK_SIZE} FROM details WHERE stream_id = ?",
                stream_id,
            )

    def set_speaker_names(self, stream_id: str, names: Sequence[str]) -> None:
        with self._database:
            self.annotations.replace_values(stream_id, "speaker_name", names)

    def migrate_batch(self) -> bool:
        """Write the details of one batch of version 1 events. Return whether any are left."""
        if self._migrated_id is None:
            return False
        first_id, details_cursor = (
            max(self._migrated_id + 1, self.first_id),
            self._last_details_cursor,
        )
        last_id = min(first_id + BATCH_SIZE, self.last_id)
        with self._database:
            for event_id in range(first_id, last_id + 1):
                if entry := self.read_entry(event_id, will_parse=True):
                    details_cursor = self._write_details(event_id, entry, details_cursor)
            self.query_rows("UPDATE migration SET last_id = ?", last_id)
            self.query_rows("DELETE FROM migration WHERE last_id = ?", self.last_id)
        self._last_details_cursor = details_cursor
        self._migrated_id = last_id if last_id < self.last_id else None
        return self._migrated_id is not None

    def expire_batch(self, max_events: int | None, oldest_time: float | None = None) -> bool:
        """Remove one batch of the events past a limit. Return whether there were any."""
        expired_ids = []
        if max_events is not None:
            query = f"SELECT id FROM events WHERE id <= ? ORDER BY id LIMIT {BATCH_SIZE}"
            expired_ids = self.query_rows(query, self.last_id - max_events)
        if not expired_ids and oldest_time is not None:
            expired_ids = self.query_rows(
                f"SELECT id FROM events WHERE time < ? LIMIT {BATCH_SIZE}", oldest_time
            )
        if expired_ids:
            with self._database:
                self._database.executemany("DELETE FROM events WHERE id = ?", expired_ids)
        return bool(expired_ids)

    def mark_deleted(self, stream_ids: Sequence[str]) -> None:
        """Hide sessions' events in one transaction. `erase_deleted_batch` overwrites them."""
        deletions = dict.fromkeys(stream_ids, self.last_id)
        self.query_rows(tables.CREATE_DELETIONS)
        with self._database as database:
            database.executemany("REPLACE INTO deletions VALUES (?, ?)", deletions.items())
            database.executemany("DELETE FROM sessions WHERE stream_id = ?", zip(deletions))
        self._pending_deletions.update(deletions)

    def erase_deleted_batch(self) -> bool:
        """Empty one batch of a deleted session's events. Return whether there was work to do."""
        if not self._pending_deletions:
            return False
        stream_id, last_id = next(iter(self._pending_deletions.items()))
        query = f"SELECT id FROM details WHERE stream_id = ? AND id <= ? LIMIT {BATCH_SIZE}"
        ids = self.query_rows(query, stream_id, last_id)
        with self._database:
            statement = "UPDATE events SET event = x'', checksum = NULL WHERE id = ?"
            if is_finished := self._database.executemany(statement, ids).rowcount <= 0:
                self.query_rows("DELETE FROM deletions WHERE stream_id = ?", stream_id)
            # An open stream may have a new row, from which the trigger subtracted the old words.
            self.query_rows(
                "UPDATE sessions SET words = (SELECT coalesce(sum(words), 0) FROM details"
                " WHERE stream_id = ? AND id > ?) WHERE stream_id = ?",
                *(stream_id, last_id, stream_id),
            )
        if is_finished:
            del self._pending_deletions[stream_id]
        return True

    def clear_stale_blocks(self, blocks: Iterable[int]) -> None:
        with self._database:
            self._database.executemany("DELETE FROM stale_blocks WHERE block = ?", zip(blocks))

    def read_entry(self, event_id: int, *, will_parse: bool = False) -> Entry | None:
        """Return None if it is expired or corrupt. `will_parse` skips parsing the frame here."""
        try:
            for row in self.query_rows("SELECT * FROM events WHERE id = ?", event_id):
                entry = Entry(Cursor(*row[1:3]), Cursor(*row[3:5]), *row[5:7])
                checksum = row[7] if len(row) > 7 else None  # Version 1 has no such column.
                is_verified = will_parse or checksum is not None or not entry.frame
                if entry.is_intact(checksum) and (is_verified or entry.parse_event()):
                    return entry._replace(frame=b"") if self._is_deleted(event_id) else entry
                self.log_corruption("an event is corrupt")
        except sqlite3.Error as error:
            self.log_corruption(str(error))
        return None

    def read_entries_after(self, cursor: Cursor, limit: int) -> list[Entry]:
        """Return up to `limit` entries. Corrupt ones are omitted, and leave gaps in the chain."""
        query = "SELECT id FROM events WHERE (epoch, seq) > (?, ?) ORDER BY epoch, seq"
        start = max(cursor, _BEFORE_FIRST_RUN)
        entries: list[Entry] = []
        try:
            with contextlib.closing(self._database.execute(query, start)) as ids:
                while len(entries) < limit and (row := ids.fetchone()):
                    if (entry := self.read_entry(*row)) and entry.cursor > cursor:
                        entries.append(entry)
        except sqlite3.Error as error:  # An unanswered replay would block live events too.
            self.log_corruption(str(error))
        return entries

    def log_corruption(self, reason: str) -> None:
        if reason not in self._logged_reasons:
            self._logged_reasons.add(reason)
            log.error("the journal is damaged; what cannot be read is skipped", reason=reason)

    def _is_deleted(self, event_id: int) -> bool:
        if not self._pending_deletions:
            return False
        stream_id = self._query_value("SELECT stream_id FROM details WHERE id = ?", event_id)
        return event_id <= self._pending_deletions.get(stream_id, 0)

    def _query_value(self, query: str, *values: object) -> Any:
        return next((row[0] for row in self.query_rows(query, *values)), None)

    def _insert_entry(self, event_id: int, entry: Entry) -> None:
        self.query_rows(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            *(event_id, *entry.cursor, *entry.previous, entry.time, entry.frame, entry.checksum),
        )

    def _write_details(
        self, event_id: int, entry: Entry, last_cursor: Cursor | None
    ) -> Cursor | None:
        """Update `details` and `sessions`. Return the next call's `last_cursor`."""
        if last_cursor and entry.previous != last_cursor:
            self.query_rows(
                "UPDATE sessions SET incomplete = 1 WHERE epoch = ? AND NOT ended",
                last_cursor.epoch,
            )
        event = entry.parse_event()
        if event is None and entry.frame:  # It is corrupt, so the next entry detects a gap.
            return last_cursor
        if event and event.stream_id:
            self._add_to_session(event_id, event)
        return entry.cursor

    def _add_to_session(self, event_id: int, event: Event) -> None:
        final = event if isinstance(event, FinalEvent) else None
        words = [word for word in final.words if not word.filler] if final else []
        self.query_rows(
            "INSERT INTO details VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(event_id, event.type, event.stream_id, event.stream, event.time, event.audio_time),
            final.utterance if final else None,
            *(words[0].speaker if words else None, len(words), final.text if final else None),
        )
        [[session_id]] = self.query_rows(
            "INSERT INTO sessions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (stream_id)"
            " DO UPDATE SET last_time = excluded.last_time, words = words + excluded.words,"
            " length_s = max(length_s, excluded.length_s), ended = excluded.ended RETURNING id",
            *(event_id, event.stream_id, event.stream, event.epoch, event.time, event.time),
            *(event.audio_time, len(words), isinstance(event, EndEvent)),
            not isinstance(event, StartEvent),
        )
        if isinstance(event, StartEvent) and event.tags:
            self._tags_by_open_stream[event.stream_id] = normalize_tags(event.tags)
        if session_id == event_id:  # The row is new.
            tags = self._tags_by_open_stream.get(event.stream_id, ())
            self.annotations.add_values(event.stream_id, "tag", tags)
        if isinstance(event, EndEvent):
            self._tags_by_open_stream.pop(event.stream_id, None)
