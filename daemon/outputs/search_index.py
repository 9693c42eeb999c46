"""The full-text index of a store's finals, with a separate SQLite database and thread.

FTS5 removes a deleted text only when it merges that segment of a table. So each block of events
has a separate table, which is dropped and rebuilt after one of its texts is deleted. The index is
derived from the store, so a corrupt or missing one is rebuilt.
"""

import asyncio
import contextlib
import functools
import sqlite3
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, Protocol

import msgspec

from kiku.daemon.logs import log
from kiku.daemon.outputs.corrections import Correction, correct_text
from kiku.daemon.outputs.event_store import EventStore
from kiku.daemon.outputs.file_state import FileState, read_file_state
from kiku.daemon.outputs.search_terms import Spellings, parse_query, tokenize_for_index
from kiku.daemon.outputs.tables import BLOCK_SIZE
from kiku.daemon.outputs.throttle import Throttle

_VERSION = 3
"""Increment it when the tables or the terms change."""
_TEXT_BATCH_SIZE = 1024


class _Watermark(NamedTuple):
    """The last indexed event of a block."""

    last_id: int
    last_cursor: str
    """It differs from the store's if the journal was replaced, or truncated by a power failure."""


class _Document(NamedTuple):
    event_id: int
    text: str
    corrections: Sequence[str]
    language: str | None


class _FinalLanguage(msgspec.Struct):
    """Decoding into this skips the other fields of a packed final."""

    language: str | None = None


class StoreReader(Protocol):
    def __call__[T](self, read: Callable[[EventStore], T], /) -> Awaitable[T]:
        """Call `read` with the current store, which is a new one after a journal is reopened."""


class SearchIndex:
    def __init__(
        self,
        read_store: StoreReader,
        clear_stale_blocks: Callable[[list[int]], Awaitable[None]],
        path: Path | None,
        throttle: Throttle,
    ) -> None:
        self._read_store = read_store
        self._clear_stale_blocks = clear_stale_blocks
        self._throttle = throttle
        self._database = _IndexDatabase(path)
        self._executor = ThreadPoolExecutor(1, "kiku-index")
        self._lock = asyncio.Lock()
        self._checked_store: EventStore | None = None

    def close(self) -> Future[None]:
        """Return a future that is done once the index's pending work is, and its file is closed."""
        return self._executor.submit(self._database.close)

    async def find_event_ids(self, query: str, ids: range, limit: int) -> list[int]:
        """Return the highest `limit` of `ids` whose text contains every word of `query`."""

        async def try_search() -> list[int]:
            async with self._lock:
                await self._index_new_events()
                return await self._run_on_thread(
                    lambda: self._database.find_event_ids(query, ids, limit)
                )

        return await _retry_once(try_search)

    async def index_new_events(self) -> None:
        async with self._lock:
            await _retry_once(self._index_new_events)

    async def drop_stale_blocks(self) -> None:
        """Drop the blocks that contain text which the store has deleted."""
        async with self._lock:
            rows = await self._read_store(
                lambda store: store.query_rows("SELECT block FROM stale_blocks")
            )
            if stale_blocks := [block for [block] in rows]:
                with contextlib.suppress(sqlite3.Error):  # An error discards the entire index.
                    await self._run_on_thread(lambda: self._database.drop_blocks(stale_blocks))
                await self._clear_stale_blocks(stale_blocks)

    async def _index_new_events(self) -> None:
        watermarks = await self._run_on_thread(self._database.read_watermarks)
        store, first_id, last_id = await self._read_store(
            lambda store: (store, store.first_id, store.last_id)
        )
        if store is not self._checked_store:
            mismatched_blocks = [
                block
                for block, watermark in watermarks.items()
                if watermark
                != await self._read_same_store(store, _read_watermark, watermark.last_id)
            ]
            await self._run_on_thread(lambda: self._database.drop_blocks(mismatched_blocks))
            watermarks = await self._run_on_thread(self._database.read_watermarks)
            self._checked_store = store
        cpu_s = 0.0
        for block in range(first_id // BLOCK_SIZE, last_id // BLOCK_SIZE + 1):
            start = watermarks[block].last_id + 1 if block in watermarks else block * BLOCK_SIZE
            if ids := range(max(start, first_id), min((block + 1) * BLOCK_SIZE, last_id + 1)):
                if cpu_s:  # Not after the last block, for which a search may be waiting.
                    await self._throttle.sleep_after_work(cpu_s)
                documents: list[_Document] = []
                for offset in range(0, len(ids), _TEXT_BATCH_SIZE):
                    batch_ids = ids[offset : offset + _TEXT_BATCH_SIZE]
                    documents += await self._read_same_store(store, _read_documents, batch_ids)
                    await asyncio.sleep(0)
                watermark = await self._read_same_store(store, _read_watermark, ids[-1])
                cpu_s = await self._run_on_thread(
                    functools.partial(self._database.add_documents, block, documents, watermark)
                )

    async def _read_same_store[A, T](
        self, store: EventStore, read: Callable[[EventStore, A], T], argument: A
    ) -> T:
        """Return `read(store, argument)`. Raises sqlite3.Error if `store` is no longer current."""

        def read_if_current(current_store: EventStore) -> T:
            if current_store is not store:
                raise sqlite3.OperationalError("it was replaced while it was being indexed")
            return read(store, argument)

        return await self._read_store(read_if_current)

    async def _run_on_thread[T](self, function: Callable[[], T]) -> T:
        def run_or_discard_index() -> T:
            try:
                with self._database.track_file():
                    return function()
            except sqlite3.Error as error:
                log.warning("the search index will be rebuilt", reason=str(error))
                self._database.delete_files()
                raise

        return await asyncio.wrap_future(self._executor.submit(run_or_discard_index))


async def _retry_once[T](attempt: Callable[[], Awaitable[T]]) -> T:
    """A failed attempt discards the index, so the second one builds a new index."""
    with contextlib.suppress(sqlite3.Error):
        return await attempt()
    return await attempt()


def _read_documents(store: EventStore, ids: range) -> list[_Document]:
    try:
        rows = store.query_rows(
            "SELECT id, CAST(text AS TEXT), stream_id, CAST(event AS BLOB)"
            " FROM details JOIN events USING (id) WHERE id >= ? AND id < ? AND text != ''",
            *(ids.start, ids.stop),
        )
        corrections = store.annotations.read_values({row[2] for row in rows}, "correction")
    except sqlite3.DatabaseError as error:
        store.log_corruption(str(error))
        return []
    return [
        _Document(event_id, text, corrections[stream_id], _parse_language(frame))
        for event_id, text, stream_id, frame in rows
    ]


def _parse_language(frame: bytes) -> str | None:
    try:
        return msgspec.msgpack.decode(frame, type=_FinalLanguage).language
    except msgspec.DecodeError, UnicodeDecodeError:
        return None


def _format_terms(document: _Document) -> str:
    text = correct_text(document.text, map(Correction.deserialize, document.corrections))
    return " ".join(tokenize_for_index(text, document.language))


def _read_watermark(store: EventStore, last_id: int) -> _Watermark:
    entry = store.read_entry(last_id)
    return _Watermark(last_id, str(entry and tuple(entry.cursor)))


def _build_or_query(spellings: Spellings) -> str:
    # Terms contain no ASCII but letters and digits, so user input cannot escape the quotes.
    phrases = (f'"{" ".join(terms)}"' for terms in spellings)
    return f"({' OR '.join(phrases)})"


class _IndexDatabase:
    """The index's database. Use it only on the index's thread."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._connection: sqlite3.Connection | None = None
        self._file_state: FileState | None = None

    @contextlib.contextmanager
    def track_file(self) -> Iterator[None]:
        """Raise DatabaseError if another program has changed the file since the last use."""
        if self._path and self._connection and read_file_state(self._path) != self._file_state:
            raise sqlite3.DatabaseError("its file was removed, replaced or modified")
        yield
        self._file_state = read_file_state(self._path) if self._path else None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def delete_files(self) -> None:
        self.close()
        if self._path:
            self._path.unlink(missing_ok=True)
            self._path.with_name(f"{self._path.name}-journal").unlink(missing_ok=True)

    def read_watermarks(self) -> dict[int, _Watermark]:
        rows = self._database.execute("SELECT * FROM blocks ORDER BY block DESC")
        return {block: _Watermark(*watermark) for block, *watermark in rows}

    def add_documents(self, block: int, documents: list[_Document], watermark: _Watermark) -> float:
        """Index `documents`. Return the CPU time in seconds."""
        start_s = time.thread_time()
        with self._database as database:
            database.execute("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?)", (block, *watermark))
            database.execute(
                f"CREATE VIRTUAL TABLE IF NOT EXISTS block_{block}"
                " USING fts5(terms, content = '', columnsize = 0, tokenize = 'ascii')"
            )
            languages = {document.language or "" for document in documents}
            database.executemany("INSERT OR IGNORE INTO languages VALUES (?)", zip(languages))
            # A generator, since sqlite3 releases the GIL at each row.
            rows = ((document.event_id, _format_terms(document)) for document in documents)
            database.executemany(f"INSERT INTO block_{block} (rowid, terms) VALUES (?, ?)", rows)
        return time.thread_time() - start_s

    def drop_blocks(self, blocks: Sequence[int]) -> None:
        with self._database as database:
            for block in blocks:
                database.execute("DELETE FROM blocks WHERE block = ?", (block,))
                database.execute(f"DROP TABLE IF EXISTS block_{block}")

    def find_event_ids(self, query: str, ids: range, limit: int) -> list[int]:
        languages = frozenset(code for [code] in self._database.execute("SELECT * FROM languages"))
        if not (expression := " AND ".join(map(_build_or_query, parse_query(query, languages)))):
            return []
        event_ids: list[int] = []
        for block in self.read_watermarks():
            if (
                ids.start // BLOCK_SIZE <= block <= ids.stop // BLOCK_SIZE
                and len(event_ids) < limit
            ):
                rows = self._database.execute(
                    f"SELECT rowid FROM block_{block}(?) WHERE rowid >= ? AND rowid < ?"
                    " ORDER BY rowid DESC LIMIT ?",
                    (expression, ids.start, ids.stop, limit - len(event_ids)),
                )
                event_ids += [event_id for [event_id] in rows]
        return event_ids

    @property
    def _database(self) -> sqlite3.Connection:
        if self._connection is None:
            if self._path:
                self._path.touch(0o600)
            self._connection = database = sqlite3.connect(
                self._path or ":memory:", cached_statements=1024
            )
            if database.execute("PRAGMA user_version").fetchone()[0] not in (0, _VERSION):
                raise sqlite3.DatabaseError("it has another schema version")
            database.executescript(
                "PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY;"
                "CREATE TABLE IF NOT EXISTS blocks (block INTEGER PRIMARY KEY, last_id, cursor);"
                "CREATE TABLE IF NOT EXISTS languages (code TEXT PRIMARY KEY);"
                f"PRAGMA user_version = {_VERSION};"
            )
        return self._connection
