import contextlib
import random
import subprocess
import sys
import time

import pytest

from kiku.clients import codec
from kiku.daemon.config.journal import JournalSettings
from kiku.daemon.errors import RequestError, StartError
from kiku.daemon.outputs.journal import Journal
from support.histories import (
    DaemonRun,
    limit_file_size,
    query_database,
    read_all_files,
    summarize_events,
    write_version_1,
)


async def test_nothing_expires_by_default(tmp_path, monkeypatch):
    with DaemonRun(path := tmp_path / "j") as run:
        run.publish_session("old", "one")
        run.journal.get_store().last_id += 200_000
        run.publish_session("old", "two")
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 10 * 365 * 86400)
    with DaemonRun(path) as run:
        run.publish_session("new", "three")
        assert len(await run.list_sessions()) == 3
        assert summarize_events(run.replay_events()) == ["one", "two", "three"]


async def test_expired_text_is_wiped_without_new_events(tmp_path, monkeypatch):
    with DaemonRun(tmp_path / "j", max_age_days=1) as run:
        run.publish_session("talk", "private words")
        assert await run.search_texts("private")
        later = time.time() + 2 * 86400
        monkeypatch.setattr(time, "time", lambda: later)
        await run.run_maintenance_until(lambda: b"rivate" not in read_all_files(tmp_path))


@pytest.mark.parametrize(
    ("sql", "cause"),
    [("CREATE TABLE mine (x)", "another program"), ("PRAGMA user_version = 3", "newer kiku")],
)
def test_foreign_database_is_rejected_and_left_unchanged(tmp_path, sql, cause):
    query_database(path := tmp_path / "j", sql)
    content = path.read_bytes()
    with pytest.raises(StartError, match=cause):
        Journal(path, JournalSettings())
    assert path.read_bytes() == content


def test_two_daemons_cannot_share_a_journal(tmp_path):
    with DaemonRun(tmp_path / "j"), pytest.raises(StartError, match="another daemon"):
        Journal(tmp_path / "j", JournalSettings())


def test_plain_sql_reads_the_transcripts(tmp_path):
    with DaemonRun(path := tmp_path / "j") as run:
        stream_id = run.publish_session("ward", "/ 痛い", "It hurts.")
        assert query_database(path, "SELECT stream_id, stream, speaker, text FROM finals") == [
            (stream_id, "ward", 1, "痛い"),
            (stream_id, "ward", None, "It hurts."),
        ]
        assert query_database(path, "SELECT stream, words FROM sessions") == [("ward", 3)]


def test_speech_events_are_neither_journalled_nor_counted_against_retention(tmp_path):
    with DaemonRun(tmp_path / "j", max_memory_events=2, max_events=2) as run:
        stream = run.open_stream("talk")
        for _ in range(5):
            run.publisher.publish_event(stream.create_speech_start(0, 0))
            run.publisher.publish_event(stream.create_speech_end(0, 1, 1))
        run.publish_text(stream, "hello")
        assert run.replay_events() == run.published
    with DaemonRun(tmp_path / "j") as run:
        assert [event.type for event in run.replay_events()] == ["start", "final"]


KILLED_WHILE_MIGRATING = """
import os, sqlite3, sys
from kiku.daemon.outputs import tables
from kiku.daemon.outputs.event_store import EventStore

def connect(*arguments, **options):
    database = plain_connect(*arguments, **options)
    database.set_trace_callback(lambda _: next(left, None) or os.kill(os.getpid(), 9))
    database.execute("PRAGMA cache_size = 1")  # so that half of a transaction reaches the disk
    return database

left = iter([True] * int(sys.argv[2]))
plain_connect, sqlite3.connect = sqlite3.connect, connect
store = EventStore(tables.connect(sys.argv[1]))
while store.migrate_batch():
    pass
"""


async def test_migration_survives_kills_and_accepts_new_events_meanwhile(tmp_path):
    with DaemonRun() as old:
        for index in range(40):
            old.publish_session(f"call {index}", *(f"line {index} {n}" for n in range(8)))
    write_version_1(path := tmp_path / "j", old.published)
    states = []
    for statement_count in (14, 100, 250, 400):
        command = [sys.executable, "-P", "-c", KILLED_WHILE_MIGRATING, path, str(statement_count)]
        assert subprocess.run(command).returncode == -9
        assert query_database(path, "PRAGMA integrity_check") == [("ok",)]
        [[version]] = query_database(path, "PRAGMA user_version")
        states.append(
            query_database(path, "SELECT count(*) FROM details")[0][0] if version == 2 else -1
        )
    assert -1 == states[0] < 0 == states[1] < states[2] < states[3] < len(old.published)

    with DaemonRun(path) as run:
        run.publish_session("new", "line 7 again")
        assert run.replay_events() == old.published + run.published
        assert (await run.list_sessions())[1:] == await old.list_sessions()
        assert await run.search_texts("line 7 7", limit=2) == ["line 7 again", "line 39 7"]
    assert query_database(path, "SELECT count(*) FROM finals") == [(321,)]
    assert not query_database(path, "SELECT * FROM migration")


@pytest.mark.parametrize("version", [1, 2])
async def test_corrupt_byte_loses_at_most_one_final_and_is_reported(tmp_path, version):
    path, rng = tmp_path / "j", random.Random(version)
    with DaemonRun(path if version == 2 else None) as run:
        stream_id = run.publish_session("talk", "before", "the damaged one", "after")
    if version == 1:
        write_version_1(path, run.published)
    original, frame = path.read_bytes(), codec.pack_message(run.published[2])
    loss_count = 0
    for offset in rng.sample(range(len(frame)), 30):
        data = bytearray(original)
        data[original.index(frame) + offset] ^= rng.randrange(1, 256)
        (copy := tmp_path / f"copy-{offset}").write_bytes(data)
        with DaemonRun(copy) as damaged:
            first, middle, last = summarize_events(damaged.replay_events())
            assert (first, last) == ("before", "after")
            if middle == "events_lost":
                loss_count += 1
                [session] = await damaged.list_sessions()
                exported = summarize_events(await damaged.read_session(stream_id))
                assert exported[-1] == "after"
                assert session.incomplete or "events_lost" in exported
    assert loss_count == 30 if version == 2 else loss_count > 10  # Version 1 has no checksums.


def test_corrupt_page_hides_no_later_final(tmp_path):
    with DaemonRun(path := tmp_path / "j") as run:
        run.publish_session("talk", *(f"line {index}" for index in range(300)))
    data = bytearray(path.read_bytes())
    page = data.index(codec.pack_message(run.published[100])) // 4096 * 4096
    data[page : page + 4096] = bytes(4096)
    path.write_bytes(data)
    with DaemonRun(path) as run:
        summary = summarize_events(run.replay_events())
    assert (summary[0], summary.count("events_lost"), summary[-1]) == ("line 0", 1, "line 299")
    assert len(summary) > 280


def test_loss_warning_recommends_a_journal_only_if_there_is_none(tmp_path):
    with DaemonRun(tmp_path / "j") as run:
        run.publish_session("old", "one")
    for path in (tmp_path / "j", None):
        with DaemonRun(path, max_events=1) as later:
            later.publish_session("new")
            for start in (run.published[0].cursor, (2**62, 1)):
                warning = later.replay_events(epoch=start[0], seq=start[1])[0]
                assert warning.code == "events_lost"
                assert ("journal.path" in warning.message) == (not path and start[0] < 2**62)


async def test_replay_from_a_time_warns_only_of_possible_losses(tmp_path, monkeypatch):
    start_time = time.time()
    with DaemonRun(path := tmp_path / "j") as run:
        run.publish_session("old", "one")
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 2 * 86400)
    with DaemonRun(path, max_age_days=1) as run:
        run.publish_session("new", "two")
        assert summarize_events(run.replay_events(time=time.time() - 3600)) == ["two"]
        assert summarize_events(run.replay_events(time=start_time)) == ["events_lost", "two"]
    with DaemonRun(path) as run:  # Removing the limit does not hide what has expired under it.
        assert summarize_events(run.replay_events(time=start_time)) == ["events_lost", "two"]


async def test_nearly_full_disk_fails_once_and_the_backlog_is_then_written(tmp_path, capsys):
    with DaemonRun(path := tmp_path / "j") as run:
        stream, was_failing = run.open_stream("talk"), []
        with limit_file_size(300_000):  # A few events fit each time the WAL is truncated.
            for index in range(200):
                run.publish_text(stream, f"line {index}")
                was_failing.append(run.is_journal_failing())
        assert was_failing == sorted(was_failing)
        assert summarize_events(run.published).count("journal_failed") == 1
        assert [(s.words, s.incomplete) for s in await run.list_sessions()] == [(400, False)]
        assert not run.is_journal_failing()
    with DaemonRun(path) as later:
        assert later.replay_events() == run.published


async def test_outage_beyond_memory_retention_marks_the_session_incomplete(tmp_path, capsys):
    with DaemonRun(tmp_path / "j", max_memory_events=2) as run:
        stream = run.open_stream("talk")
        with limit_file_size(1):
            for text in ("one", "two", "three"):
                run.publish_text(stream, text)
        run.publish_text(stream, "four")
        assert summarize_events(run.replay_events()) == ["events_lost", "three", "four"]
        assert [session.incomplete for session in await run.list_sessions()] == [True]


@pytest.mark.parametrize("version", [None, 1, 2])
async def test_journal_opens_on_a_full_disk_and_recovers_without_loss(tmp_path, capsys, version):
    path = tmp_path / "j"
    with DaemonRun(path if version == 2 else None) as earlier:
        if version:
            earlier.publish_session("earlier", "one")
    if version == 1:
        write_version_1(path, earlier.published)
    with contextlib.ExitStack() as stack:
        with limit_file_size(1):
            run = stack.enter_context(DaemonRun(path))
            assert run.is_journal_failing()
            run.publish_session("full", *["two"] * 120)
            assert summarize_events(run.published) == ["journal_failed", *["two"] * 120]
            assert "File too large" in run.published[1].message
            assert run.replay_events() == earlier.published + run.published
            with pytest.raises(RequestError, match="File too large"):
                await run.search_texts("one")
        await run.run_maintenance_until(lambda: not run.is_journal_failing())
    with DaemonRun(path) as later:
        later.publish_session("later")
        assert later.replay_events() == earlier.published + run.published + later.published
