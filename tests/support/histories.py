"""A daemon's history with synthetic finals, and no models or sockets."""

import asyncio
import contextlib
import resource
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from kiku.clients import codec
from kiku.clients.messages import parse_event
from kiku.clients.requests import DeleteSession, ListSessions, ReadSession, Replay, SearchSessions
from kiku.daemon.config.journal import JournalSettings
from kiku.daemon.outputs import tables
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.journal import Journal
from kiku.daemon.outputs.publisher import Publisher
from kiku.decoder.hypothesis import Hypothesis, Word


def run_coroutine(coroutine):
    """Return the result of `coroutine`, whether or not this thread has a running event loop."""
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(asyncio.run, coroutine).result()


class BlockingPublisher(Publisher):
    """`publish_event` returns after the event has been committed and sent."""

    def publish_event(self, event):
        async def publish_and_flush():
            Publisher.publish_event(self, event)
            await self.flush_queue()

        if self._writer is None or self._queue_task:
            super().publish_event(event)
        else:
            run_coroutine(publish_and_flush())


class DaemonRun:
    """One run of a daemon, as a context manager. Without `path` it has no journal."""

    def __init__(self, path=None, max_memory_events=10_000, **limits):
        self.journal = Journal(path, JournalSettings(**limits)) if path else None
        self.history = History(max_memory_events, self.journal)
        self.sessions = self.history.sessions
        self.publisher = BlockingPublisher(
            SimpleNamespace(send_frames=lambda *_: None), self.history
        )
        self.published = []
        self.publisher.listeners.append(self.published.append)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.history.retention.index.close()
        self.history.close()
        if self.journal:
            self.journal.close()

    def is_journal_failing(self):
        """Wait for the journal's thread, have it check the files, and return whether it fails."""
        writer = self.history.retention.writer
        run_coroutine(writer.run_on_thread(self.journal.check_file))
        return writer.failure is not None

    def open_stream(self, name):
        stream = self.publisher.sequence.create_stream(name)
        stream.final_count = 0
        self.publisher.publish_event(stream.create_start())
        return stream

    def publish_text(self, stream, text, final=True):
        """Publish `text` at 1 word/s and 100 s per utterance. Words after "/" are speaker 1's."""
        start, words, speaker = 100 * stream.final_count, [], 0 if "/" in text else None
        for word in text.split():
            if word == "/":
                speaker = 1
                continue
            word_start = start + len(words)
            words.append(
                Word(
                    word=word, start=word_start, end=word_start + 0.9, confidence=1, speaker=speaker
                )
            )
        hypothesis = Hypothesis(
            utterance=stream.final_count, final=final, words=tuple(words), audio_time=start + 100
        )
        stream.final_count += final
        self.publisher.publish_event(stream.create_transcript(hypothesis))

    def publish_session(self, name, *texts):
        """Publish a start, a final for each of `texts` and an end. Return the stream ID."""
        stream = self.open_stream(name)
        for text in texts:
            self.publish_text(stream, text)
        self.publisher.publish_event(stream.create_end(100 * len(texts)))
        return stream.stream_id

    def replay_events(self, **start):
        events, request = [], Replay(**start or {"seq": 0})
        while True:
            page = run_coroutine(self.history.replay_events(request))
            events += unpack_events(page.events)
            if not page.more:
                return events
            request = Replay(epoch=page.epoch, seq=page.seq)

    async def run_maintenance_until(self, condition):
        task = asyncio.create_task(self.history.retention.run_maintenance_loop())
        try:
            async with asyncio.timeout(60):
                while not condition():
                    await asyncio.sleep(0.01)
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def list_sessions(self, **options):
        return (await self.sessions.list_sessions(ListSessions(**options))).sessions

    async def search_hits(self, text, **options):
        return (await self.sessions.search_finals(SearchSessions(text=text, **options))).hits

    async def search_texts(self, text, **options):
        return [hit.text for hit in await self.search_hits(text, **options)]

    async def read_session(self, stream_id):
        page = await self.sessions.read_session(ReadSession(stream_id=stream_id))
        return unpack_events(page.events)

    async def delete_session(self, stream_id):
        return (await self.sessions.delete_session(DeleteSession(stream_id=stream_id))).session


def unpack_events(frames):
    return [parse_event(codec.unpack_frame(frame)) for frame in frames]


def summarize_events(events):
    """Return the text of each final, and the code of each warning."""
    return [
        e.text if e.type == "final" else e.code for e in events if e.type in ("final", "warning")
    ]


def query_database(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        return database.execute(sql).fetchall()


def read_all_files(directory):
    return b"".join(path.read_bytes() for path in directory.iterdir() if path.is_file())


def write_version_1(path, events):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.executescript(f"{tables.VERSION_1} PRAGMA user_version = 1;")
        database.execute("PRAGMA journal_mode = WAL")
        for event in events:
            database.execute(
                "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                (*event.cursor, event.epoch, event.seq - 1, event.time, codec.pack_message(event)),
            )


@contextlib.contextmanager
def limit_file_size(byte_count):
    """Simulate a full disk. Use it with `capsys`, which keeps the log out of a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (byte_count, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
