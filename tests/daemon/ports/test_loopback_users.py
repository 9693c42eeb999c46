"""Each port without a token or key admits a loopback peer by its Unix user."""

import contextlib
import grp
import os
import pwd
import signal
import socket
import subprocess
import time
import uuid

import msgpack
import pytest
import zmq

from kiku.clients import Client, ClientError
from kiku.daemon.config.settings import SocketSettings
from kiku.daemon.ports import peer_uid
from kiku.daemon.ports.peer_access import PeerAccess
from support.daemons import (
    NEVER_OVERLOADED,
    TIMEOUT_S,
    Daemon,
    find_free_port,
    get_final_texts,
    read_until_end,
    wait_until,
)
from support.programs import require_programs

OUTSIDER_UID = pwd.getpwnam("nobody").pw_uid
GROUP_MEMBER = pwd.getpwnam("daemon")
LISTED_UID = 54321
HTTP_REQUEST = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"
ZMTP_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
ZMTP_SUB_READY = b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03SUB"
ZMTP_DEALER_READY = b"\x04\x1c\x05READY\x0bSocket-Type\0\0\0\x06DEALER"
# For each port: a request, and bytes that only an admitted peer receives.
EXCHANGES = {
    "web": (HTTP_REQUEST, b"HTTP/1.1"),
    "api": (HTTP_REQUEST, b"HTTP/1.1"),
    "vosk": (HTTP_REQUEST, b"HTTP/1.1"),
    "wyoming": (b'{"type": "ping"}\n', b"pong"),
    "audiosocket": (b"\x01\x00\x10" + uuid.uuid4().bytes + bytes(3), bytes(3)),
    "tcp": (ZMTP_GREETING + ZMTP_DEALER_READY, b"READY"),
    "events": (ZMTP_GREETING + ZMTP_SUB_READY, b"READY"),
}

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to act as other users")


@contextlib.contextmanager
def run_as_user(uid):
    """The kernel attributes the sockets created inside to `uid`."""
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)


def write_config(daemon, loopback_users=f'"{LISTED_UID}"'):
    group = grp.getgrgid(GROUP_MEMBER.pw_gid).gr_name
    ports = daemon.ports
    daemon.config_path.write_text(f"""
        {NEVER_OVERLOADED}
        sockets = {{group = "{group}", loopback_users = [{loopback_users}]}}
        raw_inputs = [{{stream = "raw", address = "127.0.0.1:{ports["raw"]}"}}]
        web.address = "127.0.0.1:{ports["web"]}"
        api.address = "[::1]:{ports["api"]}"
        vosk.address = "[::]:{ports["vosk"]}"
        wyoming.address = "0.0.0.0:{ports["wyoming"]}"
        audiosocket.address = "127.0.0.1:{ports["audiosocket"]}"
        tcp.address = "127.0.0.1:{ports["tcp"]}"
        """)


@pytest.fixture(scope="module")
def daemon():
    daemon = Daemon()
    daemon.ports = {}
    for name in ("raw", "web", "api", "vosk", "wyoming", "audiosocket", "tcp"):
        while {port := find_free_port(), port + 1} & {*daemon.ports.values()}:
            pass
        daemon.ports[name] = port
    daemon.ports["events"] = daemon.ports["tcp"] + 1
    write_config(daemon)
    with daemon:
        yield daemon
        assert "Traceback" not in daemon.log


def connect_as(uid, daemon, name):
    host = "::1" if name in ("api", "vosk") else "127.0.0.1"
    with run_as_user(uid):
        return socket.create_connection((host, daemon.ports[name]), TIMEOUT_S)


def is_served(connection, name):
    request, marker = EXCHANGES[name]
    received = b""
    with contextlib.suppress(ConnectionError):
        connection.sendall(request)
        while marker not in received.removeprefix(ZMTP_GREETING[:10]):
            if not (data := connection.recv(4096)):
                return False
            received += data
        return True
    return False


def wait_until_closed(connection):
    with contextlib.suppress(ConnectionError):
        while connection.recv(1 << 16):
            pass


@pytest.mark.parametrize("name", EXCHANGES)
def test_only_the_daemon_user_group_members_and_listed_users_are_served(daemon, name):
    for uid in (0, OUTSIDER_UID, GROUP_MEMBER.pw_uid, LISTED_UID, LISTED_UID + 1):
        with connect_as(uid, daemon, name) as connection:
            assert is_served(connection, name) == (uid not in (OUTSIDER_UID, LISTED_UID + 1)), uid
    setting = "tcp" if name == "events" else name
    lines = [line for line in daemon.log.splitlines() if f"{setting}.address" in line]
    assert any('add "nobody" to sockets.loopback_users' in line for line in lines)


def test_curl_of_another_user_cannot_search_the_transcripts(daemon, speech):
    require_programs("curl")
    daemon.decode("private", speech.fox)
    url = f"http://127.0.0.1:{daemon.ports['web']}/search"
    command = ["curl", "-q", "--silent", "--noproxy", "*", "--data", '{"text": "fox"}', url]
    assert b"brown fox" in subprocess.run(command, capture_output=True).stdout
    refused = subprocess.run(command, capture_output=True, user=OUTSIDER_UID)
    assert refused.returncode != 0 and refused.stdout == b""


def test_zeromq_client_of_another_user_is_refused_and_its_subscriber_gets_nothing(daemon):
    client = Client(f"127.0.0.1:{daemon.ports['tcp']}")
    assert client.status()["pid"] == daemon.process.pid
    with zmq.Context.instance().socket(zmq.SUB) as subscriber, run_as_user(OUTSIDER_UID):
        subscriber.linger = 0
        subscriber.subscribe(b"")
        subscriber.connect(f"tcp://127.0.0.1:{daemon.ports['events']}")
        with pytest.raises(ClientError, match="loopback_users"):
            client.status()
        assert not subscriber.poll(300)
        with run_as_user(0):
            assert daemon.client.status()["subscriptions"] == 0


def test_zeromq_request_pipelined_behind_the_handshake_is_not_executed(daemon):
    request = msgpack.packb({"v": 1, "type": "open", "stream": "pipelined"})
    sequence_number = daemon.client.status()["seq"]
    for _ in range(50):
        with connect_as(OUTSIDER_UID, daemon, "tcp") as connection:
            with contextlib.suppress(ConnectionError):
                connection.sendall(ZMTP_GREETING + ZMTP_DEALER_READY)
                connection.sendall(bytes([0, len(request)]) + request)
            wait_until_closed(connection)
    assert Client(f"127.0.0.1:{daemon.ports['tcp']}").status()["seq"] == sequence_number


def test_writer_that_closes_before_accept_is_still_identified(daemon, speech):
    if not peer_uid._reports_orphan_uid():
        pytest.skip("this kernel discards the UID of a closed socket")
    events = daemon.subscribe()  # It must connect before this process changes its UID.
    for uid, audio in ((OUTSIDER_UID, speech.fox[:500]), (OUTSIDER_UID, speech.fox[:9000])):
        with suspend_process(daemon.process), connect_as(uid, daemon, "raw") as writer:
            writer.sendall(audio)
    for uid in (0, LISTED_UID):
        with suspend_process(daemon.process), connect_as(uid, daemon, "raw") as writer:
            writer.sendall(speech.fox[:16000])
        assert read_until_end(events)[-1].audio_time == 0.5
    with connect_as(0, daemon, "raw") as writer:
        writer.sendall(speech.fox)
    assert "quick brown fox" in get_final_texts(read_until_end(events))[0]
    assert "whose user the kernel does not report" in daemon.log


@contextlib.contextmanager
def suspend_process(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
        time.sleep(0.1)  # for the delayed ACK, after which the kernel may discard the UID
    finally:
        process.send_signal(signal.SIGCONT)


def test_reload_disconnects_a_removed_user_and_admits_an_added_one(daemon):
    with contextlib.ExitStack() as stack:
        revoked = [stack.enter_context(connect_as(LISTED_UID, daemon, "raw"))]
        revoked[0].sendall(bytes(3200))
        wait_until(lambda: daemon.get_stream_status("raw"))
        for name in ("web", "wyoming", "tcp", "events"):
            revoked.append(stack.enter_context(connect_as(LISTED_UID, daemon, name)))
            assert is_served(revoked[-1], name)
        kept = stack.enter_context(connect_as(0, daemon, "wyoming"))
        assert is_served(kept, "wyoming")
        stack.callback(daemon.client.reload)
        stack.callback(write_config, daemon)

        write_config(daemon, '"no-such-user"')
        with pytest.raises(ClientError, match="there is no user 'no-such-user'"):
            daemon.client.reload()
        write_config(daemon, '"nobody"')
        assert daemon.client.reload() == []
        for connection in revoked:
            wait_until_closed(connection)
        assert is_served(kept, "wyoming")
        with connect_as(OUTSIDER_UID, daemon, "web") as connection:
            assert is_served(connection, "web")


def test_a_token_replaces_the_user_check(daemon):
    with daemon.config_path.open("a") as config:
        config.write('web.token_file = "token"')
    try:
        daemon.client.reload()
        with connect_as(OUTSIDER_UID, daemon, "web") as connection:
            assert is_served(connection, "web")
    finally:
        write_config(daemon)
        daemon.client.reload()
    with connect_as(OUTSIDER_UID, daemon, "web") as connection:
        assert not is_served(connection, "web")


def test_every_user_is_refused_where_the_kernel_cannot_be_queried(monkeypatch):
    monkeypatch.setattr(peer_uid, "_NETLINK_SOCK_DIAG", 1)  # NETLINK_UNUSED
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()),
        listener.accept()[0] as connection,
    ):
        assert not PeerAccess("test", SocketSettings).admit_peer(connection)
        any_user = SocketSettings(loopback_users=("*",))
        assert PeerAccess("test", lambda: any_user).admit_peer(connection)
