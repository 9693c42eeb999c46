"""The real daemon with a journal whose writes are slow or blocked."""

import signal

import pytest

from support.api import fetch_json
from support.daemons import (
    filter_finals,
    find_free_port,
    get_final_texts,
    read_until,
    read_until_end,
    wait_until,
)
from support.gateways import (
    EOF,
    WyomingClient,
    connect_websocket,
    create_gateway_daemon,
    get_wyoming_texts,
    request_json,
)
from support.histories import query_database, summarize_events
from support.recordings import make_wav
from support.slow_journal_daemon import SLOW_JOURNAL_KIKU


def create_daemon(commit_timeout_s):
    api_port = find_free_port()
    daemon = create_gateway_daemon(
        f'journal.path = "journal"\napi.address = "127.0.0.1:{api_port}"',
        program=SLOW_JOURNAL_KIKU,
        env={"TEST_COMMIT_TIMEOUT_S": str(commit_timeout_s)},
    )
    daemon.port = api_port
    return daemon


@pytest.fixture(scope="module")
def daemon():
    with create_daemon(commit_timeout_s=600) as daemon:
        yield daemon


def read_stored_texts(daemon, stream):
    rows = query_database(daemon.directory / "journal", "SELECT stream, text FROM finals")
    return [text for name, text in rows if name == stream]


def decode_without_waiting(daemon, sender, name, audio):
    """Return once the stream has a final, which need not have been sent."""
    sender.write(audio)
    sender.flush()
    wait_until(lambda: daemon.get_stream_status(name)["finals"])


def count_stored_finals(daemon):
    return len(
        query_database(daemon.directory / "journal", "SELECT 1 FROM finals WHERE text LIKE '%fox%'")
    )


def test_gateways_reply_with_a_final_only_after_its_commit(daemon, speech):
    initial_count = count_stored_finals(daemon)
    with WyomingClient(daemon) as wyoming:
        assert "fox" in get_wyoming_texts(wyoming.transcribe_audio(speech.fox), "transcript")[0]
        assert count_stored_finals(daemon) == initial_count + 1
    with connect_websocket(daemon, "vosk") as vosk:
        assert "fox" in request_json(vosk, make_wav(speech.fox + bytes(64_000)))["text"]
        assert count_stored_finals(daemon) == initial_count + 2
        assert request_json(vosk, EOF) == {"text": ""}
    _, reply = fetch_json(
        daemon, "POST", "/v1/listen", make_wav(speech.fox), Content_Type="audio/wav"
    )
    assert "fox" in reply["results"]["channels"][0]["alternatives"][0]["transcript"]
    assert count_stored_finals(daemon) == initial_count + 3


def test_blocked_write_holds_back_events_but_not_the_event_loop(daemon, speech):
    start = daemon.decode("earlier", b"")[-1].cursor
    events = daemon.listen(since=start, partials=False)
    with daemon.block_stage("journal"):
        sender = daemon.client.open_stream("blocked")
        decode_without_waiting(daemon, sender, "blocked", speech.fox)
        with pytest.raises(TimeoutError):  # This replay has to read the journal.
            next(daemon.client.listen(since=(1, 0), timeout_s=0.5))
        status = daemon.client.status()
        assert (status["journal"], status["seq"]) == ("on", start.seq)
        with pytest.raises(TimeoutError):
            next(daemon.client.listen(since=start, timeout_s=0.5))
    sender.close()
    received = read_until_end(events)
    assert [event.seq for event in received] == sorted({event.seq for event in received})
    assert get_final_texts(received) == read_stored_texts(daemon, "blocked") != []


def test_kill_loses_no_published_final_and_sigterm_flushes_the_queue(daemon, speech):
    events = daemon.listen("killed")
    sender = daemon.client.open_stream("killed")
    decode_without_waiting(daemon, sender, "killed", speech.fox)
    [final] = filter_finals(read_until(events, lambda event: event.type == "final"))
    daemon.stop(signal.SIGKILL)
    assert read_stored_texts(daemon, "killed") == [final.text]

    events = daemon.start().subscribe()
    sender = daemon.client.open_stream("stopped")
    sender.write(speech.fox)
    wait_until(lambda: daemon.get_stream_status("stopped")["audio_time"] > 3)
    assert daemon.stop() == 0
    assert get_final_texts(read_until_end(events)) == read_stored_texts(daemon, "stopped") != []


def test_write_past_the_timeout_fails_the_journal_until_it_has_caught_up(speech):
    with create_daemon(commit_timeout_s=3) as daemon:
        events, marker_path = (
            daemon.listen(since=0, partials=False),
            daemon.directory / "journal-incomplete",
        )
        with daemon.block_stage("journal"):
            [text] = get_final_texts(daemon.decode("stalled", speech.fox))
            assert daemon.client.status()["journal"] == "failing"
            wait_until(marker_path.exists)
            assert read_stored_texts(daemon, "stalled") == []
        wait_until(lambda: daemon.client.status()["journal"] == "on" and not marker_path.exists())
        assert read_stored_texts(daemon, "stalled") == [text]
        daemon.decode("recovered", b"")
        received = read_until(events, lambda event: event.stream == "recovered")
        assert sorted(summarize_events(received)) == sorted(["journal_failed", text])


def test_sigterm_stops_a_daemon_whose_journal_is_stalled():
    with create_daemon(commit_timeout_s=1) as daemon, daemon.block_stage("journal"):
        daemon.decode("stalled", b"")
        assert daemon.stop() == 0
        assert "stopping without the last events" in daemon.log
        assert (daemon.directory / "journal-incomplete").exists()
