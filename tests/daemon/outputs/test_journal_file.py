"""The journal's files: their permissions, and changes that other programs make to them."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.journal_file import FileChange, JournalFile
from support.histories import DaemonRun, query_database, read_all_files, summarize_events


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "j"


def read_texts(path):
    """Return the finals that a start after `kill -9` would find. The files are copied first."""
    copy = path.parent.with_name("copy")
    # In another process, since closing a file releases this process's SQLite locks on it.
    subprocess.run(["cp", "-r", path.parent, copy], check=True)
    try:
        assert query_database(copy / path.name, "PRAGMA integrity_check") == [("ok",)]
        return [text for [text] in query_database(copy / path.name, "SELECT text FROM finals")]
    finally:
        shutil.rmtree(copy)


@pytest.mark.parametrize("is_symlink", [False, True])
async def test_existing_files_lose_access_for_others(path, is_symlink):
    if is_symlink:
        path.parent.mkdir()
        path.symlink_to("target")
    with DaemonRun(path) as run:
        run.publish_session("talk", "private")
        assert await run.search_texts("private")
    with contextlib.closing(sqlite3.connect(path)) as reader:
        reader.execute("SELECT * FROM finals").fetchall()  # This creates -wal and -shm.
        for file in path.parent.iterdir():
            file.chmod(0o664)
        with DaemonRun(path):
            modes = [file.stat().st_mode & 0o777 for file in path.parent.iterdir()]
    assert modes == [0o600] * (5 if is_symlink else 4)


REMOVALS = {
    "file": lambda path: path.unlink(),
    "all files": lambda path: [file.unlink() for file in path.parent.iterdir()],
    "directory": lambda path: shutil.rmtree(path.parent),
    "directory renamed": lambda path: path.parent.rename(path.parent.with_name("old")),
    "truncated": lambda path: os.truncate(path, 0),
}


@pytest.mark.parametrize("removal", REMOVALS)
async def test_later_finals_go_to_a_new_journal_after_a_removal(path, removal):
    with DaemonRun(path) as run:
        run.publish_text(stream := run.open_stream("talk"), "Xylophone")
        assert await run.search_texts("xylophone")
        REMOVALS[removal](path)
        run.publish_text(stream, "later")
        await run.run_maintenance_until(lambda: not run.is_journal_failing())
        assert read_texts(path) == ["later"]
        assert await run.search_texts("later") == ["later"]
        assert b"ylophone" not in read_all_files(path.parent)
        assert [(session.words, session.incomplete) for session in await run.list_sessions()] == [
            (1, True)
        ]


def test_renamed_journal_keeps_the_finals_of_its_write_ahead_log(path):
    with DaemonRun(path) as run:
        run.publish_session("talk", "earlier")
        path.rename(archive := path.with_name("archive"))
        run.publish_session("talk", "later")
        assert (read_texts(archive), read_texts(path)) == (["earlier"], ["later"])


@pytest.mark.parametrize("suffix", ["wal", "shm", "index"])
async def test_removal_of_another_file_loses_nothing(path, suffix):
    with DaemonRun(path, max_memory_events=1) as run:
        run.publish_session("talk", "word one")
        assert await run.search_texts("word")
        (removed := path.with_name(f"j-{suffix}")).unlink()
        run.publish_session("talk", "word two")
        assert read_texts(path) == ["word one", "word two"]
        assert await run.search_texts("word") == ["word two", "word one"]
        assert removed.exists() and not run.is_journal_failing()


@pytest.mark.parametrize("command", ["mv", "cp"])
@pytest.mark.parametrize("final_count", [1, 300])
async def test_replacement_gets_later_finals_and_keeps_its_earlier_ones(path, command, final_count):
    with DaemonRun(backup := path.with_name("backup")) as other:
        other.publish_session("backup", *["word restored"] * final_count)
    with DaemonRun(path) as run:
        run.publish_session("talk", "word replaced")
        assert (
            run.journal.wipe_deleted_text()
        )  # Some events are in the file, and some in the log only.
        run.publish_session("talk", "word replaced")
        assert await run.search_texts("word")
        subprocess.run([command, backup, path], check=True)
        run.publish_session("talk", "word later")
        await run.run_maintenance_until(lambda: not run.is_journal_failing())
        expected = [*["word restored"] * final_count, "word later"]
        assert read_texts(path) == expected
        assert await run.search_texts("word", limit=1000) == expected[::-1]


async def test_restore_through_sqlite_gets_later_finals(path):
    with DaemonRun(backup := path.with_name("backup")) as other:
        other.publish_session("backup", "restored")
    with DaemonRun(path) as run:
        with (
            contextlib.closing(sqlite3.connect(backup)) as source,
            contextlib.closing(sqlite3.connect(path)) as target,
        ):
            source.backup(target)
        run.publish_session("talk", "later")
        assert read_texts(path) == ["restored", "later"]
        assert not run.is_journal_failing()


async def test_replacement_that_is_not_a_journal_is_reported_and_left_unchanged(path):
    with DaemonRun(path) as run:
        path.with_name("notes").write_text(content := "not a database " * 100)
        path.with_name("notes").replace(path)
        assert run.is_journal_failing()
        run.publish_session("talk", "later")
        assert summarize_events(run.replay_events()) == ["journal_failed", "later"]
        with pytest.raises(RequestError, match="not a database"):
            await run.list_sessions()
        assert path.read_text() == content
        path.unlink()
        await run.run_maintenance_until(lambda: not run.is_journal_failing())
        assert read_texts(path) == ["later"]


@pytest.mark.parametrize(
    "statements", ["", "PRAGMA wal_checkpoint", "VACUUM; PRAGMA wal_checkpoint"]
)
def test_touch_and_maintenance_through_sqlite_are_not_a_replacement(path, statements):
    with DaemonRun(path, max_memory_events=1, max_events=50) as run:
        run.publish_session("talk", *["long " * 100] * 50)
        run.publish_session("talk", *["short"] * 48)
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.executescript(statements)
        os.utime(path, (0, 0))
        assert not run.is_journal_failing()
        run.publish_session("talk", "later")
        assert read_texts(path) == [*["short"] * 46, "later"]


def run_partial_checkpoint(path, byte_count):
    """Run a checkpoint in another process, which stops at offset `byte_count` of the database."""
    program = (
        "import resource, sqlite3, sys;"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({byte_count}, {byte_count}));"
        "sqlite3.connect(sys.argv[1]).execute('PRAGMA wal_checkpoint')"
    )
    result = subprocess.run([sys.executable, "-B", "-c", program, path], capture_output=True)
    assert b"disk I/O error" in result.stderr


def test_unfinished_checkpoint_of_another_program_loses_nothing(path):
    with DaemonRun(path, max_memory_events=1) as run:
        run.publish_session("talk", "one")
        assert run.journal.wipe_deleted_text()
        run.publish_session("talk", "two")
        for byte_count in (8192, 16384):
            run_partial_checkpoint(path, byte_count)
            assert not run.is_journal_failing()
        run.publish_session("talk", "three")
        assert read_texts(path) == ["one", "two", "three"]


def test_overwrite_is_detected_after_recovery_from_a_crash(path):
    with DaemonRun(backup := path.with_name("backup")) as other:
        other.publish_session("backup", "restored")
    crashed_path = path.parent.with_name("crashed") / path.name
    with DaemonRun(path) as run:
        run.publish_session("talk", "replaced")
        subprocess.run(["cp", "-r", path.parent, crashed_path.parent], check=True)
    with contextlib.closing(JournalFile(crashed_path)) as file:
        subprocess.run(["cp", backup, crashed_path], check=True)
        assert file.detect_change() is FileChange.OVERWRITTEN
