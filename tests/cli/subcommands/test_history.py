"""`kiku history` and the time ranges of `kiku listen`, on a journal with an earlier run."""

import json
import subprocess
import time
from datetime import UTC, datetime, timedelta

import pytest

from kiku.cli.main import run_command_line
from kiku.cli.support.history_stores import RecordingSaver
from kiku.clients import AsyncClient, ClientError, codec, sessions
from kiku.clients.limits import MAX_REQUEST_BYTES
from kiku.dsp.audio_reader import read_audio
from support.daemons import Daemon, filter_finals, get_shared_daemon, read_until_end, wait_until
from support.histories import DaemonRun, read_all_files, summarize_events
from support.recordings import encode_pcm16


@pytest.fixture(scope="module")
def journal_daemon():
    daemon = Daemon(config='journal.path = "kept/journal.sqlite"')
    with (
        DaemonRun(daemon.directory / "kept" / "journal.sqlite") as past,
        pytest.MonkeyPatch.context() as clock,
    ):
        clock.setattr(time, "time", lambda now=time.time: now() - 86400)
        daemon.ward = past.publish_session(
            "ward", "Any pain? / In my knee.", "It is -5 \x1b[2J degrees."
        )
        daemon.long = past.publish_session("long", *(f"line {index}" for index in range(250)))
    with daemon:
        yield daemon


@pytest.fixture
def kiku(journal_daemon, monkeypatch, capsys):
    """Run a command in this process. Return its stdout, and store stderr in `kiku.notices`."""

    def run_command(*arguments, status=0):
        assert run_command_line(list(map(str, arguments))) == status
        out, run_command.notices = capsys.readouterr()
        return out

    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(journal_daemon.runtime_dir))
    return run_command


def test_sessions_of_an_earlier_run_are_listed(kiku, journal_daemon):
    yesterday = ("--since", "25h", "--until", "23h")
    long, ward = json.loads(kiku("history", "list", "--json", *yesterday))
    assert (long["stream_id"], long["length_s"], long["words"]) == (
        journal_daemon.long,
        25_000,
        500,
    )
    start = f"{datetime.fromtimestamp(ward['start']):%Y-%m-%d %H:%M}"
    header, _, row = kiku("history", "list", *yesterday).splitlines()
    assert header.split() == ["ID", "STREAM", "START", "LENGTH", "WORDS"]
    assert row.split() == f"{journal_daemon.ward[:8]} ward {start} 0:03:20 10".split()
    assert kiku("history", "list", "--json", "--until", "2d") == "[]\n"
    kiku("history", "list", "--since", "1h", "--until", "2h", status=2)


def test_search_shows_speaker_and_time(kiku, journal_daemon):
    [hit] = json.loads(kiku("history", "search", "my", "KNEE", "--json"))
    assert (hit["stream_id"], hit["speaker"], hit["start"]) == (journal_daemon.ward, 1, 3)
    _, reply, question = kiku("history", "search", "pain knee").splitlines()
    assert question.endswith("ward    Speaker 1  0:00:01  Any pain?")
    assert reply.endswith("ward    Speaker 2  0:00:04  In my knee.")
    assert "It is -5 \\x1b[2J degrees." in kiku("history", "search", "-5 degrees")
    assert kiku("history", "search", "line", "--limit", 3).count("\n") == 4
    assert "the newest 3" in kiku.notices
    assert not kiku("history", "search", "knee", "--since", "2h")
    assert not kiku("history", "search", "knee", "--jsno") and "not an option" in kiku.notices
    assert "--limit" in kiku("history", "search", "-h")


def test_export_prints_the_full_session_in_each_format(kiku, journal_daemon):
    assert kiku("history", "export", journal_daemon.long[:8]) == "".join(
        f"line {n}\n" for n in range(250)
    )
    srt, vtt, jsonl = (
        kiku("history", "export", journal_daemon.ward, "--format", format)
        for format in ("srt", "vtt", "jsonl")
    )
    assert srt.startswith("1\n00:00:00,000 --> ") and "Speaker 2: In my knee." in srt
    assert vtt.startswith("WEBVTT") and "<v Speaker 1>Any pain?" in vtt
    assert jsonl == kiku("listen", "ward", "--no-follow", "--format", "jsonl")
    kiku("history", "export", "ward", status=1)
    assert "no session has the ID 'ward'" in kiku.notices


def test_decoded_session_is_searchable_until_permanently_deleted(kiku, journal_daemon, sample):
    [final] = filter_finals(
        journal_daemon.decode("spoken", encode_pcm16(read_audio(sample)[:51_200]))
    )
    assert final.stream_id[:8] in kiku("history", "search", "lazy dog")
    assert b"lazy" in read_all_files(journal_daemon.directory / "kept")
    kiku("history", "delete", final.stream_id[:8])
    assert "deleted spoken" in kiku.notices
    assert b"lazy" not in read_all_files(journal_daemon.directory / "kept")
    assert "lazy" not in kiku("listen", "--no-follow")
    assert not kiku.notices


def test_speech_events_reach_listeners_but_not_the_journal(journal_daemon, sample):
    wait_until(lambda: not journal_daemon.client.status()["subscriptions"])
    listener = journal_daemon.spawn("listen", "turn", "--format", "jsonl", stdout=subprocess.PIPE)
    wait_until(lambda: journal_daemon.client.status()["subscriptions"])
    events = journal_daemon.subscribe()
    with journal_daemon.client.open_stream("turn", partials=False) as sender:
        sender.write(encode_pcm16(read_audio(sample)[16_000:32_000]))
    received = read_until_end(events, sender.stream_id)
    assert [e.type for e in received] == ["start", "speech_start", "speech_end", "final", "end"]
    assert [json.loads(listener.stdout.readline()) for _ in received] == [
        e.to_map() for e in received
    ]
    listener.kill()
    assert journal_daemon.client.read_session(sender.stream_id) == [received[0], *received[3:]]


def test_listen_filters_by_time_range_and_exits(kiku, journal_daemon):
    journal_daemon.decode("today", b"")
    earlier, later = (
        {
            json.loads(line)["stream"]
            for line in kiku("listen", "--format", "jsonl", *flags).splitlines()
        }
        for flags in (["--until", "2h"], ["--since", "2h", "--no-follow"])
    )
    assert earlier == {"ward", "long"} and "today" in later and not earlier & later
    events = journal_daemon.listen(until=(until := datetime.now() + timedelta(seconds=2)))
    sent = journal_daemon.decode("in time", b"")
    assert list(events) == sent and datetime.now() >= until


async def test_async_client_gathers_all_pages(journal_daemon, monkeypatch):
    monkeypatch.setattr(sessions, "MAX_RESULTS", 1)
    client, until = AsyncClient(journal_daemon.runtime_dir), datetime.now(UTC) - timedelta(hours=2)
    assert [each.stream for each in await client.list_sessions(until=until)] == ["long", "ward"]
    assert [hit.text for hit in await client.search("line", limit=2)] == ["line 249", "line 248"]
    assert len(summarize_events(await client.read_session(journal_daemon.long))) == 250
    with pytest.raises(ClientError) as error_info:
        await client.delete_session("0" * 32)
    assert error_info.value.code == "no_session"


def test_history_without_a_journal_covers_retained_events_and_warns():
    daemon = get_shared_daemon()
    stream_id = daemon.decode("unjournalled", b"")[0].stream_id
    listing = daemon.run_command("history", "list")
    assert stream_id[:8] in listing.stdout and "no journal" in listing.stderr


def test_recording_is_saved_edited_and_deleted_through_the_daemon(
    kiku, journal_daemon, monkeypatch
):
    monkeypatch.setattr(sessions, "MAX_RESULTS", 2)
    with DaemonRun() as source:
        source.publish_session("saved", "Any pain? / In my nee.", *["word " * 400] * 25)
        for name in ("first", "second"):
            source.publish_session(name)
    assert sum(len(codec.pack_message(event)) for event in source.published) > MAX_REQUEST_BYTES
    RecordingSaver(None, tags=["customer 7"]).save_events(source.published)
    *_, saved = json.loads(kiku("history", "list", "--json", "--tag", "customer 7"))
    assert (saved["words"], saved["incomplete"]) == (10_005, False)
    kiku("history", "correct", saved["stream_id"], "nee", "knee")
    assert "kiku words add knee" in kiku.notices
    kiku("history", "correct", saved["stream_id"], "pain", "Paine", "--add-word")
    assert journal_daemon.client.list_words() == ["Paine"]
    journal_daemon.client.remove_words("Paine")
    kiku("history", "rename", saved["stream_id"], "2", "Patient")
    assert "Patient  0:00:04  In my knee." in kiku("history", "search", "knee", "--stream", "saved")
    assert "saved" not in kiku("listen", "--no-follow", "--format", "jsonl")
    kiku("history", "delete", "--tag", "customer 7")
    assert "deleted 3 sessions" in kiku.notices
    assert b"customer" not in read_all_files(journal_daemon.directory / "kept")
