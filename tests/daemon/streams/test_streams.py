import signal
import subprocess
import time

import numpy as np
import pytest

from kiku.clients import ClientError, FinalEvent, PartialEvent, SpeechStartEvent
from support.daemons import (
    filter_finals,
    get_final_texts,
    read_until,
    read_until_end,
    read_until_word,
    wait_until,
)
from support.peers import Peer
from support.recordings import convert_to_pipe, make_wav


def test_stream_gives_start_partials_one_final_an_utterance_and_end(daemon, speech):
    subscription = daemon.subscribe()
    daemon.decode("talk", speech.both)
    events = read_until_end(subscription)
    assert (events[0].type, events[-1].type, events[-1].reason) == ("start", "end", "closed")
    assert [final.utterance for final in filter_finals(events)] == [0, 1]
    assert "quick brown fox" in get_final_texts(events)[0]
    assert [event.seq for event in events] == sorted({event.seq for event in events})
    assert events[-1].audio_time == pytest.approx(len(speech.both) / 32000, abs=0.001)
    for final in filter_finals(events):
        partials = [
            e for e in events if isinstance(e, PartialEvent) and e.utterance == final.utterance
        ]
        assert partials
        assert partials[-1].seq < final.seq


def test_fast_sender_gets_backpressure_and_the_finals_of_transcribe(
    daemon, speech, default_recognizer
):
    audio = speech.both * 2
    events = daemon.listen("bulk", partials=False)
    with daemon.client.open_stream("bulk") as sender:
        sender.write(audio)
        status = daemon.get_stream_status("bulk")
    assert status["queued_s"] < 4.1
    assert status["audio_time"] > 6
    assert (status["live"], status["lag_s"]) == (False, 0)
    expected = default_recognizer.transcribe(iter([np.frombuffer(audio, "<i2")]))
    assert [
        [(w.word, w.start, w.end) for w in f.words] for f in filter_finals(read_until_end(events))
    ] == [[(w.word, round(w.start, 3), round(w.end, 3)) for w in f.words] for f in expected]


def test_declared_recording_without_partials_gets_the_finals_of_a_file(
    daemon, speech, default_recognizer
):
    events = daemon.listen("offline")
    with daemon.client.open_stream("offline", live=False, partials=False) as sender:
        sender.write(speech.both)
    expected = default_recognizer.transcribe(np.frombuffer(speech.both, "<i2"))
    assert [(f.text, f.audio_time) for f in filter_finals(read_until_end(events))] == [
        (f.text, round(f.audio_time, 3)) for f in expected
    ]


def test_small_live_chunks_around_silences_give_the_events_of_a_batch_stream(daemon, speech):
    """A live stream's silence is buffered and skipped on the event loop, unlike a batch one's."""
    background_noise = np.random.default_rng(0).normal(0, 10, 30_000).astype("<i2").tobytes()
    audio = (
        background_noise + speech.fox + background_noise + background_noise + speech.fox[:40_002]
    )

    def decode_audio(*, live, size):
        events = daemon.subscribe()
        # With partials, a batch stream stays on the online path.
        with daemon.client.open_stream("room", live=live, partials=not live) as sender:
            for start in range(0, len(audio), size):
                sender.write(audio[start : start + size])
                time.sleep(0.005)
        events = read_until_end(events)
        starts = [event.start for event in events if isinstance(event, SpeechStartEvent)]
        return starts, [final.words for final in filter_finals(events)], events[-1].audio_time

    starts, words, audio_time = decode_audio(live=True, size=641)
    assert len(starts) >= 2 and audio_time == round(len(audio) / 32000, 3)
    assert (starts, words, audio_time) == decode_audio(live=False, size=len(audio))


def test_bad_audio_is_reported_at_once_although_the_decoder_waits_for_more(daemon):
    with Peer(daemon) as peer:
        peer.open("spoiled", encoding="f32le")
        peer.send("audio", bytes(6400))
        wait_until(lambda: daemon.get_stream_status("spoiled")["audio_time"])
        peer.send("audio", np.float32([0, np.inf]).tobytes())
        assert peer.receive("error")["code"] == "bad_audio"


def test_other_formats_split_inside_samples_give_the_same_words(daemon, sample):
    audio = convert_to_pipe(sample, "-t 3.2 -ar 44100 -ac 2 -f s24le")
    events = daemon.listen("studio", partials=False)
    with daemon.client.open_stream("studio", rate=44100, channels=2, encoding="s24le") as sender:
        for start in range(0, len(audio), 7001):
            sender.write(audio[start : start + 7001])
    assert "quick brown fox" in get_final_texts(read_until_end(events))[0]


def test_name_in_use_is_refused_and_free_again_after_end(daemon):
    with daemon.client.open_stream("会議") as first, pytest.raises(ClientError) as raised:
        daemon.client.open_stream("会議")
    assert raised.value.code == "name_in_use"
    with daemon.client.open_stream("会議") as second:
        assert second.stream_id != first.stream_id


def test_stream_past_the_limit_is_refused(daemon):
    senders = [daemon.client.open_stream(f"s{index}") for index in range(16)]
    with pytest.raises(ClientError, match="max_streams"):
        daemon.client.open_stream("one more")
    for sender in senders:
        sender.close()


@pytest.mark.parametrize("by_sender", [True, False])
def test_flush_forces_a_final_and_the_stream_continues(daemon, speech, by_sender):
    events = daemon.listen("ptt")
    with daemon.client.open_stream("ptt") as sender:
        sender.write(speech.fox)
        read_until_word(events, "lazy")
        sender.flush() if by_sender else daemon.client.flush("ptt")
        assert "fox" in read_until(events, lambda event: isinstance(event, FinalEvent))[-1].text
        assert daemon.get_stream_status("ptt")["finals"] == 1
    assert not filter_finals(read_until_end(events))


def test_sender_sets_endpoint_silence_and_alternatives(daemon, speech):
    [final] = filter_finals(
        daemon.decode("slow", speech.both, endpoint_silence_s=5, alternatives=2)
    )
    assert "fox" in final.text
    assert "speaking" in final.text
    assert final.alternatives[0].text == final.text


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGSTOP])
def test_dead_senders_stream_gets_its_final_and_end_but_a_paused_one_stays(
    daemon, speech, signal_number
):
    events, paused = daemon.listen("victim"), daemon.client.open_stream("paused")
    sender = daemon.spawn("send", "-", "--raw", "--stream", "victim", stdin=subprocess.PIPE)
    sender.stdin.write(speech.fox)
    sender.stdin.flush()
    read_until_word(events, "lazy")
    sender.send_signal(signal_number)
    rest = read_until_end(events)
    sender.kill()
    paused.close()  # It would raise if its longer silence had counted as a timeout.
    assert "fox" in get_final_texts(rest)[0]
    assert rest[-1].reason == "sender_lost"


@pytest.mark.parametrize(
    ("encoding", "data", "cause"),
    [
        ("f32le", np.full(800, np.nan, "<f4").tobytes(), "NaN"),
        ("s16le", make_wav(bytes(800)), "WAV"),
    ],
    ids=["nan", "container"],
)
def test_bad_audio_names_its_cause_and_ends_the_stream(daemon, encoding, data, cause):
    events = daemon.listen("bad")
    with pytest.raises(ClientError, match=cause):
        daemon.decode("bad", data, encoding=encoding)
    _, warning, end = read_until_end(events)
    assert (warning.code, end.reason) == ("bad_audio", "error")


def test_audio_beyond_the_credit_is_not_dropped_silently(daemon):
    with Peer(daemon) as peer:
        peer.send("audio", bytes(peer.open("greedy")["credit"] + 2))
        assert peer.receive("warning")["code"] == "audio_dropped"
        assert peer.receive("error")["code"] == "over_credit"
        assert peer.receive("end")["reason"] == "error"


def test_stream_of_a_connection_that_closes_is_released(daemon):
    with Peer(daemon) as peer:
        peer.open("dropped")
    wait_until(lambda: not daemon.get_stream_status("dropped"))


def test_neither_words_nor_audio_reach_the_log_or_the_disk(daemon, speech):
    assert "fox" in get_final_texts(daemon.decode("secret", speech.fox, partials=True))[0]
    files = [path for path in daemon.directory.rglob("*") if path.is_file()]
    assert "secret" in daemon.log
    assert not [path for path in files if b"brown fox" in path.read_bytes()]
    in_runtime_dir = {path.name for path in daemon.runtime_dir.iterdir()}
    assert in_runtime_dir == {"control.sock", "events.sock", "daemon.lock"}
