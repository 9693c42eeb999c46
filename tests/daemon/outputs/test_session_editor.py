"""Tags, corrections, speaker names and saved recordings, in a daemon's history."""

import random
import string
import time

import pytest

from kiku.clients import codec
from kiku.clients.requests import (
    CorrectSession,
    DeleteSessions,
    ReadSession,
    RenameSpeakers,
    SaveSession,
)
from kiku.daemon.config.settings import StreamSettings
from kiku.daemon.errors import RequestError
from support.histories import (
    DaemonRun,
    limit_file_size,
    query_database,
    read_all_files,
    summarize_events,
    unpack_events,
)


@pytest.fixture(params=["journal", "memory"])
def run(request, tmp_path):
    with DaemonRun(tmp_path / "j" if request.param == "journal" else None) as run:
        yield run


def open_tagged_stream(run, name, *tags):
    stream = run.publisher.sequence.create_stream(name)
    stream.final_count = 0
    run.publisher.publish_event(stream.create_start(tags))
    return stream


def publish_call(run, name, text, *tags):
    run.publish_text(stream := open_tagged_stream(run, name, *tags), text)
    run.publisher.publish_event(stream.create_end(100))
    return stream.stream_id


def pack_recording(*texts):
    with DaemonRun() as source:
        source.publish_session("recording", *texts)
    return tuple(map(codec.pack_message, source.published))


async def list_streams(run, **filters):
    return [session.stream for session in await run.list_sessions(**filters)]


async def delete_streams(run, **filters):
    page = await run.sessions.handle_request(DeleteSessions(**filters))
    return [session.stream for session in page.sessions]


async def correct_session(run, stream_id, wrong, right):
    request = CorrectSession(stream_id=stream_id, wrong=wrong, right=right)
    return (await run.sessions.handle_request(request)).count


async def rename_speakers(run, stream_id, *names):
    request = RenameSpeakers(stream_id=stream_id, speaker_names=names)
    return (await run.sessions.handle_request(request)).session.speaker_names


async def save_session(run, events, **fields):
    return (await run.sessions.handle_request(SaveSession(events=events, **fields))).session


async def test_filters_select_sessions_with_every_tag_and_the_stream(run):
    publish_call(run, "a", "hello", "José", "billing", "billing")
    publish_call(run, "b", "hello", "Jose\u0301")
    publish_call(run, "c", "hello", "Joséphine", "billing")
    assert [session.tags for session in await run.list_sessions(tags=("José",))] == [
        ("José",),
        ("José", "billing"),
    ]
    assert await list_streams(run, tags=("billing", "José")) == ["a"]
    assert await list_streams(run, tags=("billing",), stream="c") == ["c"]
    assert not await list_streams(run, tags=("Jos%",))
    assert [hit.stream for hit in await run.search_hits("hello", tags=("billing",))] == ["c", "a"]
    assert await delete_streams(run, tags=("José",)) == ["b", "a"]
    assert {event.stream for event in run.replay_events()} == {"c"}


@pytest.mark.parametrize("filters", [{}, {"stream": ""}, {"tags": ("",)}, {"limit": 5, "page": 9}])
async def test_deletion_without_a_filter_deletes_nothing(filters):
    with DaemonRun() as run:
        publish_call(run, "a", "hello", "tag")
        with pytest.raises(RequestError) as raised:
            await delete_streams(run, **filters)
        assert raised.value.code == "bad_request"
        assert await list_streams(run) == ["a"]


async def test_deletion_by_time_keeps_sessions_that_extend_beyond_the_range(run):
    earlier = run.open_stream("earlier")
    since = time.time()
    run.publish_text(earlier, "across")
    run.publish_session("within", "word")
    later = run.open_stream("later")
    until = time.time()
    run.publish_text(later, "across")
    assert await delete_streams(run, since=since, until=until) == ["within"]


async def test_deletion_by_tag_is_refused_while_sessions_are_missing_from_the_journal(
    tmp_path, capsys
):
    with DaemonRun(tmp_path / "j") as run, limit_file_size(1):
        publish_call(run, "a", "hello", "customer")
        with pytest.raises(RequestError) as raised:
            await delete_streams(run, tags=("customer",))
    assert raised.value.code == "journal_failed"


async def test_tags_outlive_the_start_event_and_the_deletion_of_an_open_session(tmp_path):
    with DaemonRun(tmp_path / "j", max_events=2) as run:
        stream = open_tagged_stream(run, "call", "customer")
        for text in ("one", "two", "three"):
            run.publish_text(stream, text)
        assert await delete_streams(run, tags=("customer",)) == ["call"]
        run.publish_text(stream, "four")
    with DaemonRun(tmp_path / "j") as run:
        assert [session.words for session in await run.list_sessions(tags=("customer",))] == [1]


async def test_no_file_contains_the_annotations_of_a_deleted_or_expired_session(tmp_path):
    rng, secrets = random.Random(0), {}
    with DaemonRun(tmp_path / "j", max_memory_events=1, max_events=120) as run:
        for index in range(90):
            secret = "".join(rng.choices(string.ascii_lowercase, k=16))
            # Uneven rows make SQLite repack its pages.
            tag, name, right = (f"{secret} {'o' * rng.choice([1, 60, 230])}" for _ in range(3))
            secrets[stream_id := publish_call(run, "call", "yes / no", tag)] = secret[4:-4].encode()
            await rename_speakers(run, stream_id, name, name)
            await rename_speakers(run, stream_id, name)
            await correct_session(run, stream_id, "no", right)
            if index % 3 == 2:
                assert await run.search_texts(secret)
                await run.delete_session(rng.choice(await run.list_sessions()).stream_id)
                stored = read_all_files(tmp_path)
                kept = {session.stream_id for session in await run.list_sessions()}
                assert {each for each, secret in secrets.items() if secret in stored} == kept
    assert query_database(tmp_path / "j", "SELECT count(*) < 250 FROM annotations") == [(1,)]
    assert query_database(tmp_path / "j", "PRAGMA integrity_check") == [("ok",)]


async def test_correction_applies_to_search_and_reading_and_keeps_the_original(run):
    original = ["Take met forming daily.", "Met forming helps."]
    stream = run.open_stream("visit")
    for text in original:
        run.publish_text(stream, text)
    run.publish_session("other", "We met forming a band.")
    assert len(await run.search_texts("forming")) == 3
    assert await correct_session(run, stream.stream_id[:8], "met forming", "metformin") == 2
    assert await run.search_texts("forming") == ["We met forming a band."]
    run.publish_text(stream, "More met forming.")
    expected = ["Take metformin daily.", "Metformin helps.", "More metformin."]
    assert await run.search_texts("metformin") == expected[::-1]
    assert summarize_events(await run.read_session(stream.stream_id)) == expected
    page = await run.sessions.read_session(ReadSession(stream_id=stream.stream_id, original=True))
    assert summarize_events(unpack_events(page.events))[:2] == original
    assert summarize_events(run.replay_events())[:2] == original
    assert await correct_session(run, stream.stream_id, "metformin", "Glucophage") == 3


@pytest.mark.parametrize(
    ("wrong", "right", "code"),
    [("kne", "x", "no_match"), ("knee", "knee", "no_match"), (" ", "x", "bad_request")]
    + [("knee", right, "bad_request") for right in ("", "x" * 256, "\x1b[2J")],
)
async def test_correction_that_is_invalid_or_changes_nothing_is_rejected(wrong, right, code):
    with DaemonRun() as run, pytest.raises(RequestError) as raised:
        await correct_session(run, run.publish_session("visit", "my knee"), wrong, right)
    assert raised.value.code == code


async def test_speaker_names_are_replaced_and_shown_in_hits(run):
    stream_id = run.publish_session("visit", "Which knee? / My left knee.")
    await rename_speakers(run, stream_id, "Nurse", "Child", "Mother")
    assert await rename_speakers(run, stream_id, "", " Mr.\nPark ", "") == ("", "Mr. Park")
    assert [hit.speaker_name for hit in await run.search_hits("knee")] == ["Mr. Park", None]
    assert (await run.list_sessions())[0].speaker_names == ("", "Mr. Park")
    with pytest.raises(RequestError, match="no speaker labels"):
        await rename_speakers(run, run.publish_session("solo", "hello"), "Nurse")


async def test_saved_recording_is_a_session_that_no_replay_contains(tmp_path):
    start_time = time.time()
    with DaemonRun(tmp_path / "j") as run:
        await save_session(run, pack_recording("saved first"))
        live = run.open_stream("live")
        await save_session(run, pack_recording("saved / second"), tags=("t",), speaker_names=("A",))
        run.publish_text(live, "one")
        run.publisher.publish_event(live.create_end(100))
        await save_session(run, pack_recording("saved third"))
        assert {event.stream for event in run.published} == {"live"}
    with DaemonRun(tmp_path / "j") as run:
        run.publish_session("next", "two")
        for start in ({"seq": 0}, {"time": start_time}):
            assert summarize_events(run.replay_events(**start)) == ["one", "two"]
        assert "recording" not in {event.stream for event in run.replay_events(epoch=0, seq=0)}
        sessions = await run.list_sessions()
        assert [session.incomplete for session in sessions] == [False] * 5
        assert (sessions[2].tags, sessions[2].speaker_names) == (("t",), ("A",))
        assert await run.search_texts("saved") == ["saved third", "saved", "saved first"]
        assert len(await delete_streams(run, stream="recording")) == 3
        assert b"saved" not in read_all_files(tmp_path)


async def test_recording_is_incomplete_until_its_last_part_is_saved(tmp_path):
    events = pack_recording("one", "two")
    with DaemonRun(tmp_path / "j") as run:
        first = await save_session(run, events[:2])
        last = await save_session(run, events[2:], stream_id=first.stream_id)
        assert [(each.words, each.incomplete) for each in (first, last)] == [(1, True), (2, False)]
        for stream_id in (last.stream_id, run.open_stream("live").stream_id):
            with pytest.raises(RequestError, match="not that of a session being saved"):
                await save_session(run, events[2:], stream_id=stream_id)
        for invalid in (events[1:], events * 2, (*events[:2], b"\xc1")):
            with pytest.raises(RequestError, match="cannot be saved"):
                await save_session(run, invalid)
        assert await list_streams(run) == ["live", "recording"]


async def test_recording_is_subject_to_the_daemon_s_privacy_settings(tmp_path):
    with DaemonRun(tmp_path / "j") as run:
        run.sessions.editor.stream_settings = StreamSettings(redact=("pci",))
        with pytest.raises(RequestError, match="--redact pci"):
            await save_session(run, pack_recording("card"), redacted=("ssn",))
        assert await save_session(run, pack_recording("card"), redacted=("pci",))
        run.sessions.editor.stream_settings = StreamSettings(store=False)
        with pytest.raises(RequestError, match="keeps no text"):
            await save_session(run, pack_recording("card"))
