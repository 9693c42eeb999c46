import dataclasses
import random
import re

import msgpack
import pytest
import zmq

from kiku.clients import requests
from kiku.clients.limits import MAX_FRAME_BYTES
from support.daemons import TIMEOUT_S, clear_stored_words, get_final_texts, refresh_daemon
from support.peers import Peer
from support.resource_limits import limit_resources


def pack_request(kind, **fields):
    return msgpack.packb({"v": 1, "type": kind, **fields})


BAD_REQUESTS = {
    "empty": (b"", "bad_request", "msgpack map"),
    "json": (b'{"type": "status"}', "bad_request", "msgpack map"),
    "deep": (b"\x91" * 60_000, "bad_request", "msgpack map"),
    "false length": (b"\xdd\xff\xff\xff\xff", "bad_request", "msgpack map"),
    "large": (pack_request("status", pad="x" * 600_000), "too_large", "524288"),
    "version": (pack_request("status", v=2), "bad_version", "upgrade"),
    "type": (pack_request("dance"), "unknown_request", "dance"),
    "no name": (pack_request("open"), "bad_request", "stream"),
    "long name": (pack_request("open", stream="x" * 256), "bad_request", "255"),
    "path": (pack_request("open", stream="../x"), "bad_request", "'/'"),
    "escape": (pack_request("open", stream="\x1b[2J"), "bad_request", "control"),
    "rate": (pack_request("open", stream="x", rate=2**40), "bad_request", "384000"),
    "channels": (pack_request("open", stream="x", channels=33), "bad_request", "32"),
    "encoding": (pack_request("open", stream="x", encoding="mp3"), "bad_request", "s16le"),
    "silence": (pack_request("open", stream="x", endpoint_silence_s=0), "bad_request", "between"),
    "cursor": (pack_request("replay", seq=2**64 - 1), "bad_request", "seq"),
    "no samples": (pack_request("audio"), "bad_request", "frame"),
    "no stream": (pack_request("close"), "no_stream", "open"),
    "flush": (pack_request("flush", stream="nobody"), "no_stream", "nobody"),
    "configure": (pack_request("configure", words="x"), "no_stream", "open"),
    "words": (pack_request("open", stream="x", words="a\nb ="), "bad_words", "line 2"),
    "grammar": (
        pack_request("open", stream="x", grammar="#JSGF V1.0;\n<"),
        "bad_grammar",
        "line 2",
    ),
    "scope": (pack_request("add_words", words="x", stream="a/b"), "bad_words", "'/'"),
    "learned": (pack_request("add_words", pronunciations="[]"), "bad_words", "pronunciations"),
    "absent": (pack_request("remove_words", words="Nguyen"), "bad_words", "Nguyen"),
    "pause": (pack_request("pause"), "no_microphone", "--mic"),
}


@pytest.mark.parametrize("case", BAD_REQUESTS)
def test_bad_request_is_refused_with_its_cause(daemon, case):
    frame, code, cause = BAD_REQUESTS[case]
    with Peer(daemon) as peer:
        peer.socket.send(frame)
        reply = peer.receive("error")
    assert reply["code"] == code
    assert cause in reply["message"]


def test_req_socket_and_unknown_fields_are_accepted(daemon):
    with Peer(daemon, zmq.REQ) as peer:
        peer.send("status", from_the_future=[1, {}])
        assert peer.receive("status")["state"] == "ready"


def test_messages_sent_ahead_of_opened_keep_their_order(daemon):
    with Peer(daemon) as peer:
        peer.send("open", stream="hasty")
        peer.send("audio", bytes(3200))
        peer.send("close")
        assert peer.receive("end")["audio_time"] == 0.1


def test_oversized_frame_closes_only_its_connection(daemon):
    with Peer(daemon) as peer, peer.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        peer.send("audio", bytes(MAX_FRAME_BYTES + 1))
        assert monitor.poll(TIMEOUT_S * 1000)
        peer.socket.disable_monitor()
    assert daemon.is_ready()


def test_peer_that_never_reads_blocks_no_other_client(daemon):
    with Peer(daemon) as stalled_peer:
        stalled_peer.socket.rcvhwm = 1
        for _ in range(900):
            stalled_peer.send("status")
        assert daemon.decode("other", bytes(3200))[-1].reason == "closed"


def test_no_request_has_a_field_for_a_path():
    names = [f.name for kind in requests.REQUESTS.values() for f in dataclasses.fields(kind)]
    assert not [name for name in names if re.search("path|file|dir|model|url", name)]


FUZZ_VALUES = [
    *(None, True, 0, 1, -1, 2, 8000, 44100, 384000, 2**63, 2**64 - 1, -(2**63)),
    *(0.5, 1e308, float("nan"), float("inf"), "", "x", "f32le", "u8", "\0", "é" * 200, b"\xff"),
    *([], [[]], {}, {"a": 1}, msgpack.ExtType(3, b"x"), msgpack.Timestamp(0)),
]


def generate_fuzzed_frames(rng):
    kind = rng.choice([*requests.REQUESTS.values(), requests.Open, requests.Audio])
    fields = {"stream": "fuzz"}
    for field in dataclasses.fields(kind):
        if rng.random() < 0.25:
            fields[field.name] = rng.choice(FUZZ_VALUES)
    frame = bytearray(pack_request(kind.type, **fields))
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        start = rng.randrange(len(frame))
        frame[start : start + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
    return [bytes(frame), *(rng.randbytes(rng.randrange(200)) for _ in range(rng.randrange(3)))]


def test_daemon_survives_fuzzed_requests(daemon, speech):
    rng, log_before = random.Random(4), len(daemon.log)
    with Peer(daemon) as peer, limit_resources(memory_mb=500, cpu_s=60, pid=daemon.process.pid):
        for round_index in range(150):
            for _ in range(20):
                peer.socket.send_multipart(generate_fuzzed_frames(rng))
            peer.send(marker := f"round {round_index}.")
            while marker not in peer.receive("error")["message"]:
                pass
        refresh_daemon(daemon)  # It is queued behind the requests that store words.
    clear_stored_words(daemon)
    assert "Traceback" not in daemon.log[log_before:]
    assert "fox" in get_final_texts(daemon.decode("after", speech.fox))[0]
