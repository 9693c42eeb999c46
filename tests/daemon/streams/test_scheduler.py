import contextlib
import re
import threading

import pytest

from kiku.clients import ClientError
from support.daemons import (
    NEVER_OVERLOADED,
    Daemon,
    filter_finals,
    get_final_texts,
    read_until,
    read_until_end,
    read_until_word,
    wait_until,
)
from support.faulty_daemon import FAILING_OPTIONS, FAULTY_KIKU


@pytest.fixture(scope="module")
def faulty_daemon():
    config = NEVER_OVERLOADED + "limits.workers = 1"
    with Daemon(config=config, program=FAULTY_KIKU) as daemon:
        yield daemon


def test_partials_never_wait_for_a_final(faulty_daemon, speech):
    events = faulty_daemon.listen("talk")
    with (
        faulty_daemon.client.open_stream("talk", live=True) as sender,
        faulty_daemon.block_stage("finals"),
    ):
        sender.write(speech.both)
        assert not filter_finals(read_until_word(events, "words"))
    assert [final.utterance for final in filter_finals(read_until_end(events))] == [0, 1]


def test_streams_are_batched_and_a_failure_is_isolated(faulty_daemon, speech):
    unbatched_finals = filter_finals(faulty_daemon.decode("alone", speech.fox))
    # Replay keeps speech events for only 5 s, so the listener for them must connect beforehand.
    healthy, subscription = faulty_daemon.listen("b"), faulty_daemon.subscribe()
    senders = [faulty_daemon.client.open_stream(name, live=True) for name in "abc"]
    poisoned = faulty_daemon.client.open_stream("poisoned", live=True, **FAILING_OPTIONS)
    with faulty_daemon.block_stage("steps"):
        for sender in (*senders, poisoned):
            sender.write(speech.fox)
        wait_until(lambda: faulty_daemon.get_stream_status("poisoned")["queued_s"] > 3)
    with pytest.raises(ClientError, match="could not decode"):
        poisoned.close()
    for sender in senders:
        sender.close()
    assert max(map(int, re.findall(r"batch of (\d+)", faulty_daemon.log))) == 4
    assert [final.words for final in filter_finals(read_until_end(healthy))] == [
        unbatched_finals[0].words
    ]
    events = read_until_end(subscription, poisoned.stream_id)
    *_, warning, speech_end, final, end = (e for e in events if e.stream == "poisoned")
    assert (warning.code, speech_end.type, end.reason) == ("decoder_failed", "speech_end", "error")
    assert (final.type, "quick" in final.text) == ("final", True)


def test_batch_streams_do_not_starve_a_live_stream(faulty_daemon, speech):
    events = faulty_daemon.subscribe()
    batch_senders = [
        faulty_daemon.client.open_stream(f"file {index}", live=False) for index in range(3)
    ]
    with (
        faulty_daemon.client.open_stream("live", live=True) as live,
        faulty_daemon.block_stage("steps"),
    ):
        for sender in (*batch_senders, live):
            sender.write(speech.fox)
        wait_until(lambda: faulty_daemon.get_stream_status("live")["queued_s"] > 3)
    received = read_until(events, lambda event: event.stream == "live" and "lazy" in str(event))
    assert not [event for event in received[:-1] if "lazy" in str(event)]
    for sender in batch_senders:
        sender.close()


def test_lagging_stream_skips_partials_before_overload_and_resumes_without_more_audio(speech):
    config = "overload = {thin_partials_lag_s = 8, refuse_streams_lag_s = 8}"
    with Daemon(config=config, program=FAULTY_KIKU) as daemon:
        events = daemon.subscribe()
        with daemon.client.open_stream("talk", live=True, endpoint_silence_s=10) as sender:
            with daemon.block_stage("steps"):
                sender.write(speech.fox)
                wait_until(lambda: daemon.get_stream_status("talk")["lag_s"] > 4)
            received = read_until_word(events, "lazy")
        # Only the step that began before the lag has a partial of its own.
        assert sum(event.type == "partial" for event in received) <= 2
        assert received[-1].type == "partial"


@pytest.fixture(scope="module")
def overload_daemon():
    config = """
    overload = {thin_partials_lag_s = 0.1, refuse_streams_lag_s = 4}
    """
    with Daemon(config=config, program=FAULTY_KIKU) as daemon:
        yield daemon


def test_overload_limits_partials_then_refuses_streams_and_changes_no_final(
    overload_daemon, speech
):
    daemon = overload_daemon
    events = daemon.subscribe()
    live = daemon.client.open_stream("live", live=True)
    batch_sender = daemon.client.open_stream("file", live=False)
    with daemon.block_stage("steps"):
        batch_sender.write(speech.fox)
        closing = threading.Thread(target=batch_sender.close)
        closing.start()
        live.write(speech.both)
        wait_until(lambda: daemon.client.status()["overload"] == "refuse_streams")
        with pytest.raises(ClientError, match="overloaded"):
            daemon.client.open_stream("one more")
    live.close()
    closing.join()
    received = read_until_end(events) + read_until_end(events)
    levels = re.findall(r"remedy='(\w+)'", daemon.log)
    assert levels[:2] == ["thin_partials", "refuse_streams"]
    assert not [event for event in received if event.type == "warning"]
    live_events = [event for event in received if event.stream == "live"]
    assert sum(event.type == "partial" for event in live_events) < 8
    assert "fox" in get_final_texts(live_events)[0]
    assert "speaking" in get_final_texts(live_events)[1]
    assert get_final_texts(event for event in received if event.stream == "file")[0].startswith(
        "The"
    )

    with contextlib.closing(daemon.client.open_stream("one more")):
        assert daemon.client.status()["overload"] == "none"
    unloaded = filter_finals(daemon.decode("unloaded", speech.both, live=False))
    assert [final.words for final in filter_finals(live_events)] == [
        final.words for final in unloaded
    ]


def test_second_signal_replaces_a_pending_final_by_its_last_partial(overload_daemon, speech):
    daemon = overload_daemon
    events = daemon.subscribe()
    with daemon.block_stage("finals"):
        sender = daemon.client.open_stream("slow", live=False)
        sender.write(speech.fox)
        sender.flush()
        wait_until(lambda: daemon.get_stream_status("slow")["due_finals"])
        # The signals of the first 0.5 s count as one.
        wait_until(lambda: daemon.process.terminate() or "audio_dropped" in daemon.log)
        received = read_until_end(events)
    assert "received another signal" in daemon.log
    assert [event.code for event in received if event.type == "warning"] == ["audio_dropped"]
    assert [text.rstrip(".,") for text in get_final_texts(received)] == [
        "The quick brown fox jumps over the lazy dog"
    ]
