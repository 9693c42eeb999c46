import contextlib
import resource
import shutil
import signal
import sqlite3

import pytest

from kiku.clients.messages import TRANSIENT_TYPES
from support.daemons import (
    Daemon,
    filter_finals,
    get_final_texts,
    read_until,
    read_until_end,
    wait_until,
)
from support.peers import Peer


def drop_transient_events(events):
    return [event for event in events if event.type not in TRANSIENT_TYPES]


def test_late_subscriber_gets_missed_events_and_then_live_ones(daemon, speech):
    earlier = daemon.decode("early", speech.fox)
    for since in (earlier[0].cursor, earlier[0].seq):
        events = daemon.listen(since=since)
        assert drop_transient_events(read_until_end(events)) == drop_transient_events(earlier[1:])
    later = daemon.decode("late", b"")
    assert read_until_end(events) == later


def test_subscriber_that_stalls_past_zeromqs_buffers_misses_nothing(daemon):
    events = daemon.listen()
    with Peer(daemon) as peer:
        peer.send_empty_streams("first")
        last = read_until_end(events)[-1].seq
        peer.send_empty_streams("x" * 255, times=1400)
    assert [next(events).seq for _ in range(2800)] == list(range(last + 1, last + 2801))


def test_subscriber_is_warned_of_expired_events_and_of_a_restart():
    with Daemon(config="replay.max_events = 4") as daemon:
        with Peer(daemon) as peer:
            peer.send_empty_streams("old", times=5)
        events = daemon.listen(since=0)
        warning, *kept = (next(events) for _ in range(5))
        assert (warning.code, warning.seq) == ("events_lost", 6)
        assert [event.seq for event in kept] == [7, 8, 9, 10]
        assert next(daemon.listen(since=6)) == kept[0]

        daemon.stop(signal.SIGKILL)
        daemon.start()
        new = daemon.decode("new", b"")
        warning, *rest = read_until_end(events)
        assert "restarted" in warning.message
        assert rest == new
        assert next(daemon.listen(since=(2**62, 1))).code == "events_lost"


@pytest.fixture(scope="module")
def journalled():
    with Daemon(config='journal = {path = "state/journal.sqlite", max_events = 30}') as daemon:
        daemon.journal = daemon.directory / "state" / "journal.sqlite"
        yield daemon


def query_value(daemon, sql):
    with contextlib.closing(sqlite3.connect(daemon.journal)) as database:
        return database.execute(sql).fetchone()[0]


@contextlib.contextmanager
def simulate_full_disk(daemon):
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    yield
    with contextlib.suppress(ProcessLookupError):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)


def test_journal_gives_every_final_once_and_in_order_across_a_kill(journalled, speech):
    stalled = journalled.listen(partials=False)
    before = journalled.decode("before", speech.fox)
    assert next(stalled) == before[0]
    journalled.stop(signal.SIGKILL)
    journalled.start()
    after = journalled.decode("after", speech.fox)
    for events in (stalled, journalled.listen(since=before[0].seq, partials=False)):
        assert (
            drop_transient_events(read_until_end(events, after[0].stream_id))
            == drop_transient_events(before + after)[1:]
        )
    assert journalled.journal.stat().st_mode & 0o077 == 0


def test_journal_enforces_max_events(journalled):
    with Peer(journalled) as peer:
        peer.send_empty_streams("many", times=20)
    assert query_value(journalled, "SELECT count(*) FROM events") == 30


def test_full_disk_sends_finals_with_a_warning_and_reports_the_gap(journalled, speech):
    mark = journalled.decode("mark", b"")[-1]
    events = journalled.listen(since=mark.cursor, partials=False)
    with simulate_full_disk(journalled):
        assert "fox" in get_final_texts(journalled.decode("full", speech.fox))[0]
        assert journalled.client.status()["journal"] == "failing"
    assert [e.code for e in read_until_end(events) if e.type == "warning"] == ["journal_failed"]
    assert filter_finals(read_until_end(journalled.listen(since=mark.cursor, partials=False)))

    journalled.decode("freed", b"")
    assert journalled.client.status()["journal"] == "on"
    with simulate_full_disk(journalled):
        journalled.decode("full again", b"")
        journalled.stop(signal.SIGKILL)
    assert query_value(journalled, "PRAGMA integrity_check") == "ok"
    journalled.start().decode("next", b"")
    replayed = read_until(
        journalled.listen(since=mark.cursor, partials=False), lambda event: event.stream == "next"
    )
    assert [getattr(event, "code", event.stream) for event in replayed] == [
        *("full", "journal_failed", "full", "full", "freed", "freed"),
        *("events_lost", "next"),
    ]


def test_daemon_starts_on_a_full_disk_and_survives_the_removal_of_its_journal(speech):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Daemon(
        config='journal.path = "kept/journal.sqlite"',
        # Enough for the log, but not for the journal's -shm file of 32 KiB.
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1])),
    ) as daemon:
        daemon.journal = daemon.directory / "kept" / "journal.sqlite"
        assert daemon.client.status()["journal"] == "failing"
        assert "File too large" in daemon.log
        [text] = get_final_texts(daemon.decode("full", speech.fox))
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        wait_until(lambda: daemon.client.status()["journal"] == "on")
        assert query_value(daemon, "SELECT text FROM finals") == text

        # Renamed first, since the indexer may create a file there during the removal.
        shutil.rmtree(daemon.journal.parent.rename(daemon.directory / "removed"))
        daemon.decode("after removal", speech.fox)
        assert daemon.client.status()["journal"] == "on"
        daemon.stop(signal.SIGKILL)
        assert query_value(daemon, "SELECT group_concat(stream) FROM finals") == "after removal"
