"""One daemon with few descriptors, and far more idle peers than that at each of its ports."""

import contextlib
import socket
import time
import urllib.request

import psutil
import pytest
from wyoming.audio import AudioStart, AudioStop
from wyoming.ping import Ping

from kiku.clients import Client, ClientError
from support.daemons import (
    NEVER_OVERLOADED,
    TIMEOUT_S,
    Daemon,
    find_free_port,
    get_final_texts,
    read_until,
    read_until_end,
    wait_until,
)
from support.gateways import EOF, WyomingClient, connect_websocket, get_wyoming_texts, request_json
from support.programs import KIKU, require_programs
from support.recordings import make_wav

DESCRIPTOR_LIMIT = 512
IDLE_PEER_COUNT = 600
MAX_STREAMS = 2
IDLE_S = 2.3
TABLES = ("metrics", "health", "wyoming", "vosk", "api", "audiosocket", "web", "tcp")


@pytest.fixture(scope="module")
def running_daemon():
    require_programs("prlimit")
    ports = {}
    for name in (*TABLES, "raw"):
        while {(port := find_free_port()) - 1, port, port + 1} & {*ports.values()}:
            pass
        ports[name] = port
    config = f"""
        raw_inputs = [
            {{stream = "raw", address = "127.0.0.1:{ports["raw"]}"}},
            {{stream = "plug", socket = "in.sock"}},
            {{stream = "pipe", fifo = "in.fifo"}},
        ]
        limits = {{max_streams = {MAX_STREAMS}, sender_timeout_s = 600}}
        {NEVER_OVERLOADED}"""
    config += "".join(f'{name}.address = "127.0.0.1:{ports[name]}"\n' for name in TABLES)
    with Daemon(
        config=config, program=["prlimit", f"--nofile={DESCRIPTOR_LIMIT}", *KIKU]
    ) as daemon:
        daemon.ports = ports | {"tcp events": ports["tcp"] + 1}
        yield daemon


@pytest.fixture
def daemon(running_daemon):
    wait_until(lambda: not running_daemon.client.status()["streams"])
    yield running_daemon
    assert running_daemon.is_ready() and "Traceback" not in running_daemon.log


@pytest.fixture
def peers():
    with contextlib.ExitStack() as stack:
        yield stack


def connect_to_port(daemon, port):
    if port in daemon.ports:
        return socket.create_connection(("127.0.0.1", daemon.ports[port]), TIMEOUT_S)
    peer = socket.socket(socket.AF_UNIX)
    peer.connect(str(daemon.directory / port))
    peer.settimeout(TIMEOUT_S)
    return peer


def open_idle_connections(daemon, peers, port, initial_bytes=b"", peer_count=IDLE_PEER_COUNT):
    idle = []
    for index in range(peer_count):
        idle.append(peers.enter_context(connect_to_port(daemon, port)))
        with contextlib.suppress(ConnectionError):
            idle[-1].sendall(initial_bytes)
        if index % 50 == 49:  # ZeroMQ's I/O thread accepts, and must not get far ahead.
            daemon.client.status()
    return idle


def wait_until_closed(peer):
    with contextlib.suppress(ConnectionResetError):
        while peer.recv(4096):
            pass


def fetch_text(daemon, port, path):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{daemon.ports[port]}{path}", timeout=TIMEOUT_S
    ) as response:
        return response.read().decode()


def test_idle_peers_cannot_block_new_clients_on_any_port(daemon, peers, speech):
    process = psutil.Process(daemon.process.pid)
    thread_count = process.num_threads()
    events = daemon.subscribe(partials=False)
    for port in (*daemon.ports, "in.sock", "run/control.sock", "run/events.sock"):
        first, *rest = open_idle_connections(daemon, peers, port)
        wait_until_closed(first)
        for peer in rest[:-50]:  # This process has a descriptor limit too.
            peer.close()
    assert process.num_threads() <= thread_count + 2

    assert "kiku_ready 1" in fetch_text(daemon, "metrics", "/metrics")
    assert fetch_text(daemon, "health", "/health") == "ready\n"
    assert "<html" in fetch_text(daemon, "web", "/")
    with WyomingClient(daemon) as wyoming:
        assert "fox" in get_wyoming_texts(wyoming.transcribe_audio(speech.fox), "transcript")[0]
    with connect_websocket(daemon, "vosk") as vosk:
        assert "fox" in str([request_json(vosk, make_wav(speech.fox)), request_json(vosk, EOF)])
    for port, stream in (("raw", "raw"), ("in.sock", "plug")):
        with connect_to_port(daemon, port) as writer:
            writer.sendall(speech.fox)
        received = read_until(
            events, lambda e, stream=stream: (e.type, e.stream) == ("end", stream)
        )
        assert "fox" in get_final_texts(received)[-1]
    remote = Client(f"127.0.0.1:{daemon.ports['tcp']}")
    remote_events = remote.listen("remote", partials=False, timeout_s=TIMEOUT_S)
    with remote.open_stream("remote") as sender:
        sender.write(speech.fox)
    assert "fox" in get_final_texts(read_until_end(remote_events))[0]
    assert daemon.log.count("port='metrics.address'") == 1


def test_least_recently_active_peer_is_evicted_only_when_the_port_is_full(daemon, peers):
    def is_answered(client):
        with contextlib.suppress(ConnectionError):
            client.send_events(Ping())
            return client.receive_event() is not None

    def connect_client():
        client = peers.enter_context(WyomingClient(daemon))
        assert is_answered(client)
        return client

    active_client, idle_client, later = connect_client(), connect_client(), connect_client()
    idle_client.socket.setblocking(False)
    for open_count in range(3, DESCRIPTOR_LIMIT):  # noqa: B007
        with contextlib.suppress(BlockingIOError):
            assert idle_client.socket.recv(1) == b""
            break
        assert is_answered(active_client)
        connect_client()
    assert 20 < open_count < DESCRIPTOR_LIMIT / 8
    assert is_answered(active_client) and is_answered(later)


def test_idle_connection_with_a_stream_is_evicted_after_those_without(daemon, peers, speech):
    with WyomingClient(daemon) as call, daemon.client.open_stream("remote") as sender:
        call.send_events(AudioStart(16000, 2, 1))
        call.read_until("transcript-start")
        wait_until_closed(
            open_idle_connections(daemon, peers, "wyoming", initial_bytes=b"{", peer_count=100)[0]
        )
        wait_until_closed(
            open_idle_connections(daemon, peers, "run/control.sock", peer_count=100)[0]
        )
        sender.write(speech.fox)
        call.send_audio(speech.fox)
        call.send_events(AudioStop())
        assert "fox" in get_wyoming_texts(call.read_until("transcript"), "transcript")[0]


@pytest.mark.parametrize("stream", ["raw", "pipe"])
def test_idle_writer_keeps_its_stream_until_another_needs_it(daemon, peers, speech, stream):
    def list_stream_names():
        return {peer["stream"] for peer in daemon.client.status()["streams"]}

    events = daemon.listen(stream, partials=False)
    if stream == "raw":
        writer = peers.enter_context(connect_to_port(daemon, "raw")).makefile("wb")
    else:
        writer = (daemon.directory / "in.fifo").open("wb")
    with writer:
        writer.write(bytes(3200) + speech.fox[:1])  # It goes idle inside a sample.
        writer.flush()
        wait_until(lambda: list_stream_names() == {stream})
        peers.enter_context(connect_to_port(daemon, "in.sock")).sendall(bytes(3200))
        time.sleep(IDLE_S)
        assert list_stream_names() == {stream, "plug"}
        assert fetch_text(daemon, "health", "/health") == "ready\n"
        with daemon.client.open_stream("newcomer"):
            assert read_until_end(events)[-1].reason == "closed"
            assert list_stream_names() == {"newcomer", "plug"}
        writer.write(speech.fox[1:])
    peers.close()
    assert "quick brown fox" in get_final_texts(read_until_end(events))[0]


def test_streams_that_have_heartbeats_are_never_evicted(daemon):
    with daemon.client.open_stream("one"), daemon.client.open_stream("two"):
        time.sleep(IDLE_S)
        with pytest.raises(ClientError, match="has its 2 streams"):
            daemon.client.open_stream("three")
