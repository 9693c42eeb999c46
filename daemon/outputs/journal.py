"""The on-disk event store, with which replay and sessions survive a restart."""

import contextlib
import errno
import os
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from kiku.clients.messages import Cursor
from kiku.daemon.config.journal import JournalSettings
from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.daemon.outputs.entries import Entry
from kiku.daemon.outputs.event_store import BATCH_SIZE, EventStore
from kiku.daemon.outputs.file_state import read_file_state, restrict_to_owner
from kiku.daemon.outputs.journal_file import FileChange, JournalFile
from kiku.daemon.outputs.tables import SAVED_EPOCH

_MIN_FREE_BYTES = 4 << 20
"""To resume writing. A full disk fits a few events each time the write-ahead log is truncated."""
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DISK_FULL_SQLITE_CODES = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
"""The primary result codes that a full disk can cause. SQLite does not expose the errno."""
_OVERWRITE_IDLE_S = 1.0
"""An overwritten file is reopened once it has been unmodified for this long."""


class JournalInUseError(StartError):
    """A daemon holds the journal's lock."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"another daemon is using the journal {path}")
        self.path = path


class Journal:
    """Write-ahead logging makes each write atomic, and safe from a kill without an fsync.

    The journal is whatever file `path` names. If that changes, later events go to the new file.
    Its methods block on the disk, so the daemon calls them through `JournalWriter`.
    """

    def __init__(self, path: Path, settings: JournalSettings) -> None:
        self.path = path
        self.index_path = path.with_name(f"{path.name}-index")
        self.settings = settings
        self.failure: str | None = None
        """The cause of a failed open or write, until the backlog has been written."""
        self.is_stalled = False
        """Set from a commit's timeout until every event sent since then is written."""
        self.last_cursor: Cursor | None = None
        """The cursor of the last event that was written."""
        self.on_state_change: Callable[[], None] = lambda: None
        """Called when the journal starts failing, and when its file has been changed."""
        # An empty file needs no block, so even a full disk can record that events are missing.
        self._gap_marker_path = path.with_name(f"{path.name}-incomplete")
        self._file: JournalFile | None = None
        self._last_change: FileChange | None = None
        try:
            self._open_at_start()
        except (OSError, sqlite3.Error) as error:
            if self._file:
                self._file.close()
            if isinstance(error, BlockingIOError):
                raise JournalInUseError(path) from None
            raise StartError(
                f"cannot use the journal {path}: {self.describe_error(error)}; "
                "move it, or change journal.path"
            ) from None
        self._initial_cursor = self.last_cursor
        self.has_trailing_gap = self._gap_marker_path.exists()

    def check_file(self) -> None:
        """Reopen the journal if another program has removed, replaced or overwritten a file."""
        if not (self._file and (change := self._file.detect_change())):
            return
        log.warning("reopening the journal", path=str(self.path), reason=change.value)
        self._file.close(change)
        self._file, self._last_change = None, change
        self._reopen_file()
        self.on_state_change()

    def get_store(self) -> EventStore:
        """Return the store for reading. Raises sqlite3.Error if the journal cannot be opened."""
        self.check_file()
        if self._file is None:
            raise sqlite3.OperationalError(self.failure)
        return self._file.store

    @contextlib.contextmanager
    def open_for_writing(self) -> Iterator[EventStore]:
        """Yield the store for writing. Raises sqlite3.Error if the journal is not writable."""
        with self._track_write() as file:
            yield file.store

    def append_batch(self, entries: list[Entry], after: Cursor | None) -> bool:
        """Write `entries`, the batch that follows `after`. Return whether to call this again.

        Nothing is written if `last_cursor` is no longer `after`. An error sets `failure`, and
        leaves the journal intact.
        """
        self.check_file()
        is_writable = self.failure is None or self._try_resume()
        if self.last_cursor != after:
            return True
        if entries and not (is_writable and self._write_entries(entries)):
            self.mark_incomplete()
            return False
        if len(entries) == BATCH_SIZE:
            return True
        # An earlier run's marker stays until this run's first event records the gap in the chain.
        if (
            self.has_trailing_gap
            and self.last_cursor != self._initial_cursor
            and not self.is_stalled
        ):
            self.has_trailing_gap = False
            with contextlib.suppress(OSError):
                self._gap_marker_path.unlink()
        if self.failure and is_writable:
            self.failure = None
            log.info("the journal is written again")
        return False

    def mark_incomplete(self) -> None:
        """Record for the next run that events are missing. Any thread may call this."""
        self.has_trailing_gap = True
        with contextlib.suppress(OSError):
            self._gap_marker_path.touch(0o600)

    def expire_batch(self) -> bool:
        """Delete one batch of the events past a limit. Return whether there were any."""
        if self.settings.max_events is None and self.settings.max_age_days is None:
            return False
        with contextlib.suppress(sqlite3.Error), self.open_for_writing() as store:
            try:
                return store.expire_batch(self.settings.max_events, self._oldest_time)
            except sqlite3.Error as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_CORRUPT:
                    store.log_corruption(f"old events cannot be deleted: {error}")
        return False

    def migrate_batch(self) -> bool:
        """Migrate one batch of version 1 events. Return whether any are left."""
        if not self.get_store().is_migrating:
            return False
        with self.open_for_writing() as store:
            return store.migrate_batch()

    def erase_deleted_batch(self) -> bool:
        """Erase one batch of a deleted session's events. Return whether there was work to do."""
        if not self.get_store().has_pending_deletions:
            return False
        with self.open_for_writing() as store:
            return store.erase_deleted_batch()

    def wipe_deleted_text(self) -> bool:
        """Zero deleted text on disk. Return False if it is full, or another program is reading."""
        with contextlib.suppress(sqlite3.Error, OSError), self._track_write() as file:
            return file.wipe_deleted_text()
        return False

    def read_entries_after(self, cursor: Cursor, limit: int) -> list[Entry]:
        with contextlib.suppress(sqlite3.Error):
            return self.get_store().read_entries_after(cursor, limit)
        return []

    def find_cursor_by_seq(self, seq: int) -> Cursor | None:
        """Return the cursor of `seq` in the run that it belongs to, or else in the oldest run."""
        next_run_clause = "epoch > ? ORDER BY epoch, seq"
        try:
            store = self.get_store()
            run_start = store.find_cursor(next_run_clause, SAVED_EPOCH)
            while run_start and (
                next_run_start := store.find_cursor(next_run_clause, run_start.epoch)
            ):
                if next_run_start.seq > seq:
                    break
                run_start = next_run_start
        except sqlite3.Error:
            return Cursor(0, seq)  # This precedes every run, so unreadable events count as lost.
        return run_start and Cursor(run_start.epoch, seq)

    def find_cursor_by_time(self, unix_time: float) -> Cursor | None:
        """Return the last cursor before `unix_time`. It implies a loss only if one is possible."""
        with contextlib.suppress(sqlite3.Error):
            store = self.get_store()
            clause = "time < ? AND epoch != ? ORDER BY time DESC"
            if cursor := store.find_cursor(clause, unix_time, SAVED_EPOCH):
                return cursor
            query = "SELECT id FROM events WHERE epoch > ? ORDER BY epoch, seq LIMIT 1"
            if not (first_rows := store.query_rows(query, SAVED_EPOCH)):
                return None
            max_events, oldest_time = self.settings.max_events, self._oldest_time
            event_count = store.last_id - store.first_id + 1
            is_below_max_events = max_events is None or event_count < max_events
            is_within_max_age = oldest_time is not None and unix_time >= oldest_time
            first = store.read_entry(*first_rows[0])
            if first and (not first.previous.seq or (is_below_max_events and is_within_max_age)):
                return first.previous
        return Cursor(0, 0)

    def describe_error(self, error: OSError | sqlite3.Error) -> str:
        """Return the cause of `error`. SQLite's own message for a full disk names another one."""
        if isinstance(error, BlockingIOError):
            return "another daemon is using it"
        cause = self._find_disk_full_error(error) or error
        return getattr(cause, "strerror", None) or str(cause)

    def close(self) -> None:
        if self._file:
            self._file.close(self._file.detect_change())
            self._file = None

    @property
    def _oldest_time(self) -> float | None:
        max_age_days = self.settings.max_age_days
        return None if max_age_days is None else time.time() - max_age_days * 86400

    def _open_at_start(self) -> None:
        try:
            self._file = JournalFile(self.path)
        except (OSError, sqlite3.Error) as error:
            if not self._find_disk_full_error(error):
                raise
            self._record_failure(error)
            restrict_to_owner(self.path)
            with contextlib.suppress(OSError, sqlite3.Error):
                self._file = JournalFile(self.path, read_only=True)
        restrict_to_owner(self.index_path)
        if self._file:
            self.last_cursor = self._file.store.read_last_cursor()

    def _try_resume(self) -> bool:
        """Reopen the file if the disk has free space. Return whether it is now writable."""
        if self._probe_free_space():
            return False
        self.close()  # The store's cached ids may be stale, as after `.restore` in sqlite3.
        self._reopen_file()
        return self._file is not None

    def _reopen_file(self) -> None:
        """Open the file for writing. An error sets `failure`."""
        try:
            if self._last_change is FileChange.OVERWRITTEN and self._is_being_modified():
                raise OSError("another program is overwriting it")
            self._file = JournalFile(self.path)
            if self._last_change is FileChange.SIDECAR_REPLACED:  # The log's events may be lost.
                self.last_cursor = self._file.store.read_last_cursor() or self.last_cursor
            self._last_change = None
        except (OSError, sqlite3.Error) as error:
            self._record_failure(error)

    def _is_being_modified(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return abs(time.time() - self.path.stat().st_ctime) < _OVERWRITE_IDLE_S
        return False

    @contextlib.contextmanager
    def _track_write(self) -> Iterator[JournalFile]:
        self.check_file()
        if (file := self._file) is None or file.is_read_only:
            raise sqlite3.OperationalError(self.failure)
        try:
            yield file
        finally:
            file.record_state()

    def _write_entries(self, entries: list[Entry]) -> bool:
        try:
            with self.open_for_writing() as store:
                store.append_entries(entries)
        except sqlite3.Error as error:
            self._record_failure(error)
            with contextlib.suppress(sqlite3.Error), self._track_write() as file:
                file.checkpoint_wal()
            return False
        self.last_cursor = entries[-1].cursor
        self.expire_batch()
        return True

    def _record_failure(self, error: OSError | sqlite3.Error) -> None:
        previous_failure, self.failure = self.failure, self.describe_error(error)
        if self.failure != previous_failure:
            log.error("the journal cannot be written", path=str(self.path), reason=self.failure)
        if previous_failure is None:
            self.on_state_change()

    def _find_disk_full_error(self, error: OSError | sqlite3.Error) -> OSError | None:
        if isinstance(error, OSError):
            return error if error.errno in _DISK_FULL_ERRNOS else None
        primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        return self._probe_free_space() if primary_code in _DISK_FULL_SQLITE_CODES else None

    def _probe_free_space(self) -> OSError | None:
        """Allocate `_MIN_FREE_BYTES`, and return the error if the disk or a quota is full."""
        # At the journal's own size, so that RLIMIT_FSIZE applies to the probe too.
        offset = state.size if (state := read_file_state(self.path)) else 0
        try:
            with tempfile.TemporaryFile(dir=self.path.resolve().parent) as probe:
                os.posix_fallocate(probe.fileno(), offset, _MIN_FREE_BYTES)
        except OSError as error:
            return error if error.errno in _DISK_FULL_ERRNOS else None
        return None
