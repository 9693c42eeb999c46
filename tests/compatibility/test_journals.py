"""Today's daemon replays, lists, searches and deletes from a journal of each format version."""

import contextlib
import sqlite3

from kiku.daemon.config.settings import Settings
from kiku.daemon.outputs.journal_client import JournalClient
from support.daemons import Daemon, get_final_texts
from support.histories import run_coroutine

from .installation import run_command

WRITE_VERSION_1 = """
import os, pathlib, sys
from kiku.clients import codec
from kiku.daemon.history import History
from kiku.daemon.journal import Journal, JournalSettings
from kiku.decoder.hypothesis import Hypothesis, Word

history = History(10, Journal(pathlib.Path(sys.argv[1]), JournalSettings(max_events=100)))
streams = {name: history.run.stream(name) for name in ("secret", "kept")}
for number in range(100):
    for name, stream in streams.items():
        words = tuple(Word(word=w, start=0, end=1, confidence=1) for w in (name, str(number)))
        hypothesis = Hypothesis(utterance=number, final=True, words=words, audio_time=number)
        history.add(event := stream.transcript(hypothesis), codec.pack(event))
os._exit(0)  # Like SIGKILL, this leaves events in the write-ahead log.
"""
WRITE_VERSION_2 = """
import asyncio, pathlib, sys
from support.histories import Past

async def write_sessions():
    with Past(pathlib.Path(sys.argv[1])) as past:
        past.session("meeting", "who has the minutes / Søren has them", "thanks")
        past.session("secret", "the minutes are secret")
        await past.delete(past.session("deleted", "no minutes"))
        assert len(await past.found("minutes")) == 2  # The search writes the index file.

asyncio.run(write_sessions())
"""


def query_journal(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


def create_daemon(journal_path):
    return Daemon(config=f'journal.path = "{journal_path}"')


def read_all_bytes(directory):
    return b"".join(path.read_bytes() for path in directory.iterdir() if path.is_file())


def replay_texts(daemon):
    return get_final_texts(daemon.listen(since=0, follow=False))


def test_version_1_journal_of_a_killed_daemon_opens_without_loss(version_1, tmp_path):
    run_command(version_1.python, "-Pc", WRITE_VERSION_1, path := tmp_path / "journal")
    assert (tmp_path / "journal-wal").stat().st_size
    retained_numbers = range(50, 100)  # `max_events=100` deleted the earlier finals.
    with create_daemon(path) as daemon:
        expected = [
            f"{name} {number}" for number in retained_numbers for name in ("secret", "kept")
        ]
        assert replay_texts(daemon) == expected
        kept, secret = daemon.client.list_sessions()
        assert (kept.stream, kept.words, kept.length_s, kept.incomplete) == ("kept", 100, 99, True)
        assert [hit.text for hit in daemon.client.search("77")] == ["kept 77", "secret 77"]
        daemon.client.delete_session(secret.stream_id)
        assert replay_texts(daemon) == expected[1::2]
        assert daemon.stop() == 0
    assert b"secret " not in read_all_bytes(tmp_path)
    assert query_journal(path, "SELECT count(*) FROM finals") == [(50,)]


def test_version_2_journal_keeps_its_speakers_deletions_and_index(release, speech, tmp_path):
    path = tmp_path / "journal"
    run_command(release.python, "-c", WRITE_VERSION_2, path, cwd=release.source / "tests")
    assert query_journal(path, "PRAGMA user_version") == [(2,)]
    assert (tmp_path / "journal-index").exists()
    expected = ["who has the minutes Søren has them", "thanks", "the minutes are secret"]
    with create_daemon(path) as daemon:
        assert replay_texts(daemon) == expected
        secret, meeting = daemon.client.list_sessions()
        assert (meeting.stream, meeting.words, meeting.incomplete) == ("meeting", 8, False)
        assert [(hit.start, hit.speaker) for hit in daemon.client.search("søren")] == [(4, 1)]
        assert daemon.client.correct_session(meeting.stream_id, "Søren", "Sören") == 1
        daemon.client.rename_speakers(meeting.stream_id, ["Chair", "Clerk"])
        assert [(hit.text, hit.speaker_name) for hit in daemon.client.search("sören")] == [
            ("Sören has them", "Clerk")
        ]
        daemon.decode("today", speech.fox)
        daemon.client.delete_session(secret.stream_id)
        assert [hit.stream for hit in daemon.client.search("the")] == ["today", "meeting"]
        assert daemon.stop() == 0
    assert b"secret" not in read_all_bytes(tmp_path)
    rows = query_journal(path, "SELECT stream, speaker, text FROM finals")
    assert rows[0] == ("meeting", 0, expected[0])


def test_commands_open_a_version_1_journal_with_no_daemon(version_1, tmp_path):
    run_command(version_1.python, "-Pc", WRITE_VERSION_1, path := tmp_path / "journal")
    client = JournalClient(path, Settings())
    kept, _ = run_coroutine(client.list_sessions())
    assert run_coroutine(client.correct_session(kept.stream_id, "kept 77", "retained")) == 1
    assert [hit.text for hit in run_coroutine(client.search("77"))] == ["secret 77"]
    assert len(run_coroutine(client.delete_sessions(stream="secret"))) == 1
    assert b"secret " not in read_all_bytes(tmp_path)
