"""One opening of the journal's database: its lock, its connection, and changes by other programs.

SQLite writes through open descriptors, so it reports no error when its files are unlinked, renamed
or overwritten. `JournalFile.detect_change` finds these cases before the next write.
"""

import contextlib
import enum
import fcntl
import os
import sqlite3
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from kiku.daemon.outputs import tables
from kiku.daemon.outputs.event_store import EventStore
from kiku.daemon.outputs.file_state import (
    get_sidecar_path,
    read_file_state,
    read_inode,
    restrict_to_owner,
)
from kiku.daemon.outputs.sqlite_page_wipe import wipe_first_leaves

_CHECKSUM_BYTES = 256 << 10
"""At each end of the database, which hold the root pages and the newest pages."""
_WAL_INDEX_FORMAT = struct.Struct("=96sI28xI")
"""The start of the -shm file: https://www.sqlite.org/walformat.html"""


class _WalIndex(NamedTuple):
    header: bytes
    backfilled_frame_count: int
    """`nBackfill`, which a checkpoint sets after its last write to the database."""
    attempted_frame_count: int
    """`nBackfillAttempted`, which a checkpoint sets before its first write."""

    @property
    def has_unfinished_checkpoint(self) -> bool:
        return self.attempted_frame_count > self.backfilled_frame_count


class FileChange(enum.Enum):
    REPLACED = "the database file was removed, renamed or replaced"
    OVERWRITTEN = "the database file was overwritten"
    SIDECAR_REPLACED = "its -wal or -shm file was removed or replaced"


class JournalFile:
    """Raises BlockingIOError if another daemon holds the lock, and else OSError or sqlite3.Error.

    With `read_only`, opening allocates no disk block, so it succeeds on a full disk.
    """

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.is_read_only = read_only
        self._path = path
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            # Closing any descriptor of a file releases SQLite's locks on it, so these close last.
            descriptors = stack.enter_context(contextlib.ExitStack())
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
            descriptors.callback(os.close, self._descriptor)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._database = tables.connect(str(path), read_only=read_only)
            stack.callback(self._database.close)
            restrict_to_owner(path)  # After `connect`, which rejects a file that is no journal.
            self.store = EventStore(self._database)
            status = os.fstat(self._descriptor)
            self._inode = (status.st_dev, status.st_ino)
            self._wal_path, shm_path = get_sidecar_path(path, "wal"), get_sidecar_path(path, "shm")
            self._sidecar_inodes = {
                sidecar: inode
                for sidecar in (self._wal_path, shm_path)
                if (inode := read_inode(sidecar))
            }
            self._shm_descriptor: int | None = None
            if shm_path in self._sidecar_inodes:
                self._shm_descriptor = os.open(shm_path, os.O_RDONLY)
                descriptors.callback(os.close, self._shm_descriptor)
            if self._read_wal_index().has_unfinished_checkpoint:
                # Recovery after a crash leaves this state, which hides a `cp`.
                self.checkpoint_wal()
            self._wal_index = self._read_wal_index()
            self._state = read_file_state(path)
            self._checksum = self._compute_checksum()
            self._resources = stack.pop_all()

    def record_state(self) -> None:
        """Call this after each write, so that `detect_change` attributes it to the daemon."""
        # The index comes first, so a checkpoint that it shows as finished is in the checksum.
        previous_index, self._wal_index = self._wal_index, self._read_wal_index()
        state = read_file_state(self._path)
        if state != self._state or previous_index.has_unfinished_checkpoint:
            self._state, self._checksum = state, self._compute_checksum()

    def detect_change(self) -> FileChange | None:
        state = read_file_state(self._path)
        if state is None or state.inode != self._inode:
            return FileChange.REPLACED
        if state != self._state:
            # `touch` keeps the checksum. The index comes last, so that it shows any checkpoint
            # that has changed the checksum.
            if self._compute_checksum() != self._checksum and not self._has_sqlite_write():
                return FileChange.OVERWRITTEN
            self.record_state()
        if any(read_inode(path) != inode for path, inode in self._sidecar_inodes.items()):
            return FileChange.SIDECAR_REPLACED
        return None

    def close(self, change: FileChange | None = None) -> None:
        """After a `change`, the write-ahead log must not be applied to another database's file."""
        if change:
            if change is not FileChange.OVERWRITTEN:
                self.checkpoint_wal()  # A renamed file gets the events that only the log holds.
            self._database.setconfig(sqlite3.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE)
            for path, inode in self._sidecar_inodes.items():
                if read_inode(path) == inode:
                    with contextlib.suppress(OSError):
                        path.unlink()
        self._resources.close()

    def checkpoint_wal(self) -> bool:
        """Copy the write-ahead log to the database and truncate it. Return whether that worked."""
        with contextlib.suppress(sqlite3.Error):
            [(is_busy, *_)] = self.store.query_rows("PRAGMA wal_checkpoint(TRUNCATE)")
            return not is_busy
        return False

    def wipe_deleted_text(self) -> bool:
        """Zero the remains of deleted rows. Return False if another program uses the database."""
        if not self.checkpoint_wal():
            return False
        self.store.query_rows("BEGIN IMMEDIATE")
        try:
            if (wal := read_file_state(self._wal_path)) and wal.size:  # written since checkpoint
                return False
            [[page_size]] = self.store.query_rows("PRAGMA page_size")
            root_pages = self.store.query_rows(
                "SELECT rootpage FROM sqlite_master"
                " WHERE name IN ('events', 'details', 'annotations')"
            )
            self.store.query_rows("PRAGMA shrink_memory")
            for [root_page] in root_pages:
                with contextlib.suppress(ValueError, struct.error):  # A damaged table is skipped.
                    wipe_first_leaves(self._descriptor, page_size, root_page)
            return True
        finally:
            self.store.query_rows("ROLLBACK")

    def _compute_checksum(self) -> int | None:
        """Return the CRC-32 of the file's size, first bytes and last bytes, or None on an error."""
        try:
            size = os.fstat(self._descriptor).st_size
            head = os.pread(self._descriptor, _CHECKSUM_BYTES, 0)
            tail = os.pread(self._descriptor, _CHECKSUM_BYTES, max(size - _CHECKSUM_BYTES, 0))
        except OSError:
            return None
        return zlib.crc32(size.to_bytes(8) + head + tail)

    def _has_sqlite_write(self) -> bool:
        """Whether SQLite may have written to the database since `record_state`."""
        index = self._read_wal_index()
        return index != self._wal_index or index.has_unfinished_checkpoint

    def _read_wal_index(self) -> _WalIndex:
        size, descriptor = _WAL_INDEX_FORMAT.size, self._shm_descriptor
        data = b"" if descriptor is None else os.pread(descriptor, size, 0)
        return _WalIndex(*_WAL_INDEX_FORMAT.unpack(data.ljust(size, b"\0")))
