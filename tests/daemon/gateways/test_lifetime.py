import contextlib
import json
import signal
import socket
import sys

import pytest
from wyoming.audio import AudioStop
from wyoming.ping import Ping

from support.daemons import NEVER_OVERLOADED, TIMEOUT_S, Daemon, normalize_text, wait_until
from support.gateways import (
    WyomingClient,
    connect_websocket,
    create_gateway_daemon,
    get_wyoming_texts,
    request_json,
)
from support.programs import run_program
from support.recordings import make_wav


@pytest.fixture(scope="module")
def daemon():
    with create_gateway_daemon("limits.sender_timeout_s = 3") as daemon:
        yield daemon


def test_an_idle_client_releases_its_stream_and_loses_no_audio(daemon, speech, sentences):
    with WyomingClient(daemon) as wyoming:
        wyoming.send_audio(speech.fox + speech.fox[:1])  # It stops in the middle of a sample.
        [chunk] = get_wyoming_texts(wyoming.read_until("transcript-chunk"), "transcript-chunk")
        assert normalize_text(chunk) == normalize_text(sentences[0])
        wait_until(lambda: not daemon.client.status()["streams"])
        wyoming.send_audio(speech.fox[1:])
        wyoming.send_events(AudioStop())
        events = wyoming.read_until("transcript-stop")
    [transcript] = get_wyoming_texts(events, "transcript")
    assert normalize_text(transcript) == normalize_text(f"{sentences[0]} {sentences[0]}")


def test_sigterm_sends_each_open_connection_its_last_result(daemon, speech):
    daemon.config_path.write_text(NEVER_OVERLOADED + "limits.sender_timeout_s = 600")
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "reloaded" in daemon.log)
    with contextlib.ExitStack() as stack:
        page = stack.enter_context(connect_websocket(daemon, "web", "/events", max_queue=None))
        request_json(page, "{}")
        idle_vosk, active_vosk = (
            stack.enter_context(connect_websocket(daemon, "vosk")) for _ in range(2)
        )
        wyoming, idle, rejected = (stack.enter_context(WyomingClient(daemon)) for _ in range(3))
        rejected.socket.sendall(b"hello\n")
        replies = (
            [request_json(idle_vosk, make_wav(speech.fox))],
            [request_json(active_vosk, make_wav(speech.fox))],
        )
        wyoming.send_audio(speech.fox)
        wyoming.send_events(Ping())
        events = wyoming.read_until("pong")
        wait_until(lambda: all(s["queued_s"] < 1 for s in daemon.client.status()["streams"]))

        daemon.process.send_signal(signal.SIGTERM)
        while not replies[1][-1].get("text"):
            replies[1].append(request_json(active_vosk, bytes(2)))
        replies[0].extend(map(json.loads, idle_vosk))
        events += wyoming.read_until(None)
        assert idle.receive_event().data["code"] == "stopping"
        assert daemon.process.wait(TIMEOUT_S) == 0
        shown = [event for message in page for event in json.loads(message)["events"]]
        assert list(active_vosk) == []

    published = {
        event["stream"]: " ".join(word["word"] for word in event["words"])
        for event in shown
        if event["type"] == "final"
    }
    assert len(published) == 3 and all("quick" in text for text in published.values())
    assert [each[-1]["text"] for each in replies] == [
        normalize_text(published[name]) for name in ("vosk", "vosk-2")
    ]
    assert idle_vosk.close_code == active_vosk.close_code == page.close_code == 1001
    # Home Assistant would act on a transcript, though the command is truncated.
    assert get_wyoming_texts(events, "transcript") == [] and events[-1].data["code"] == "stopping"
    assert "Traceback" not in daemon.log


def test_a_port_in_use_is_reported():
    with socket.create_server(("127.0.0.1", 0)) as occupied:
        address = f"127.0.0.1:{occupied.getsockname()[1]}"
        with contextlib.closing(Daemon("--vosk", address).start(wait=False)) as daemon:
            assert daemon.process.wait(TIMEOUT_S) != 0
            assert f"vosk.address: cannot listen on {address}" in daemon.log
            assert "Traceback" not in daemon.log


def test_disabled_gateways_are_not_imported():
    code = "import sys, kiku.daemon.service; print(*sys.modules)"
    loaded = set(run_program(sys.executable, "-P", "-c", code).decode().split())
    assert "kiku.daemon.gateways.serving" in loaded
    assert not loaded & {"aiohttp", "websockets", "wyoming", "kiku.daemon.gateways.gateway"}
