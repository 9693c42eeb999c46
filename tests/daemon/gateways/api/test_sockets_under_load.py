"""Both APIs' sockets with a backlog of audio, oversized messages, or an overloaded daemon."""

import base64
import hashlib
import json
import socket

import pytest
from websockets.client import ClientProtocol
from websockets.frames import Opcode
from websockets.sync.client import connect
from websockets.uri import parse_uri

from support.api import create_api_daemon
from support.daemons import TIMEOUT_S, read_until, wait_until
from support.faulty_daemon import FAULTY_KIKU
from support.gateways import split_chunks

LISTEN = "listen?encoding=linear16&sample_rate=48000"


def connect_socket(daemon, path):
    return connect(f"ws://127.0.0.1:{daemon.port}/v1/{path}", ping_interval=None)


def receive_until(connection, type_suffix):
    """Return the first message whose type ends with `type_suffix`, or the first error."""
    messages = (json.loads(connection.recv(TIMEOUT_S)) for _ in range(1000))
    return read_until(
        messages, lambda each: each["type"].endswith((type_suffix, "error", "Error"))
    )[-1]


def build_append(audio):
    encoded = base64.b64encode(audio).decode()
    return json.dumps({"type": "input_audio_buffer.append", "audio": encoded})


def build_update(**inputs):
    return json.dumps({"type": "session.update", "session": {"audio": {"input": inputs}}})


def test_a_ping_is_answered_ahead_of_queued_audio_and_no_audio_is_lost(daemon):
    audio = bytes(6_000_000)
    with connect_socket(daemon, LISTEN) as connection:
        with daemon.block_stage("steps"):
            for chunk in split_chunks(audio, 9600):
                connection.send(chunk)
            assert connection.ping().wait(30)
        connection.send('{"type": "CloseStream"}')
        metadata = receive_until(connection, "Metadata")
    assert metadata["sha256"] == hashlib.sha256(audio).hexdigest()


@pytest.mark.parametrize("path", [LISTEN, "realtime"])
def test_an_idle_socket_gets_a_frame_within_livekit_s_timeout(daemon, path):
    protocol = ClientProtocol(parse_uri(f"ws://127.0.0.1:{daemon.port}/v1/{path}"))
    protocol.send_request(protocol.connect())
    with socket.create_connection(("127.0.0.1", daemon.port), timeout=6) as connection:
        connection.sendall(b"".join(protocol.data_to_send()))
        while Opcode.PONG not in [getattr(e, "opcode", None) for e in protocol.events_received()]:
            data = connection.recv(4096)
            assert data
            protocol.receive_data(data)


@pytest.mark.parametrize(
    "build_message",
    [
        lambda: build_update(transcription={"keywords": ["term"] * 1_000_000}),
        lambda: build_update(transcription={"prompt": "Ask Bob. " * 1_400_000}),
        lambda: '{"type": "input_audio_buffer.append", "audio": "", "x": [' + "[]," * 10**6 + "0]}",
    ],
    ids=["keywords", "prompt", "beside audio"],
)
def test_an_oversized_realtime_event_is_rejected_unparsed(daemon, build_message):
    with connect_socket(daemon, "realtime") as connection:
        connection.send(build_message())
        assert receive_until(connection, "updated")["error"]["code"] == "message_too_large"
        connection.send(build_append(bytes(2_000_000)))
        connection.send('{"type": "input_audio_buffer.commit"}')
        assert receive_until(connection, "completed")["usage"]["seconds"] == pytest.approx(41.667)


def test_an_oversized_deepgram_command_is_rejected_unparsed(daemon):
    with connect_socket(daemon, LISTEN) as connection:
        connection.send(json.dumps({"type": "Configure", "keyterms": ["term"] * 1_000_000}))
        assert receive_until(connection, "Failure")["variant"] == "message_too_large"
        connection.send('{"type": "Finalize"}')
        assert receive_until(connection, "Results")["from_finalize"]


def test_session_update_keeps_the_session_of_an_overloaded_daemon(speech):
    daemon = create_api_daemon(program=FAULTY_KIKU)
    daemon.config_path.write_text(
        "overload = {thin_partials_lag_s = 0.1, skip_second_pass_lag_s = 0.2,"
        " refuse_streams_lag_s = 0.3}\nlimits.workers = 1"
    )
    pcm = {"type": "audio/pcm", "rate": 16000}
    with (
        daemon,
        connect_socket(daemon, "realtime") as active,
        connect_socket(daemon, "realtime") as idle,
    ):
        active.send(build_update(format=pcm))
        active.send(build_append(bytes(3200)))
        old_stream = wait_until(lambda: daemon.get_stream_status("openai"))
        with daemon.block_stage("finals"):
            sender = daemon.client.open_stream("late", live=True)
            for _ in range(4):  # More finals than threads, so that one waits.
                sender.write(speech.fox[:32_000])
                sender.flush()
            wait_until(lambda: daemon.client.status()["overload"] == "refuse_streams")
            for connection in (active, idle):
                connection.send(build_update(turn_detection={"silence_duration_ms": 700}))
            assert receive_until(active, "updated")["type"] == "session.updated"
            for connection in (active, idle):
                assert receive_until(connection, "updated")["type"] == "session.updated"
            assert daemon.get_stream_status("openai")["stream_id"] != old_stream["stream_id"]
            assert daemon.client.status()["overload"] == "refuse_streams"
        sender.close()
        active.send(build_append(speech.fox + bytes(48_000)))
        assert "fox" in receive_until(active, "completed")["transcript"]
