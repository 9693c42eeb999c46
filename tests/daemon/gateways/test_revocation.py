"""A reload that revokes a client's access discards the audio that was read ahead from it."""

import os
import socket

import pytest
from websockets.sync.client import connect

from support.daemons import NEVER_OVERLOADED, TIMEOUT_S, Daemon, find_free_port, read_until_end
from support.faulty_daemon import FAULTY_KIKU
from support.gateways import split_chunks

CLIENT_UID = 54321
MAX_QUEUED_S = 2


def write_config(daemon, loopback_users):
    daemon.config_path.write_text(f"""{NEVER_OVERLOADED}
        limits.max_queued_s = {MAX_QUEUED_S}
        sockets.loopback_users = {loopback_users}
        api = {{address = "127.0.0.1:{daemon.ports["api"]}", token_file = "token"}}
        vosk.address = "127.0.0.1:{daemon.ports["vosk"]}"
        """)


@pytest.fixture(scope="module")
def daemon():
    daemon = Daemon(program=FAULTY_KIKU)
    daemon.ports = {name: find_free_port() for name in ("api", "vosk")}
    write_config(daemon, [str(CLIENT_UID)])
    with daemon:
        yield daemon


def assert_reload_discards_backlog(daemon, connection, events, audio):
    with daemon.block_stage("steps"):
        for message in split_chunks(audio * 10, 32_000):
            connection.send(message)
        assert connection.ping().wait(TIMEOUT_S)
        daemon.client.reload()
    end = read_until_end(events)[-1]
    assert end.reason == "sender_lost" and end.audio_time < 2 * MAX_QUEUED_S


def test_replaced_token_discards_the_backlog(daemon, speech):
    events, token_path = daemon.subscribe(), daemon.directory / "token"
    url = f"ws://127.0.0.1:{daemon.ports['api']}/v1/listen?encoding=linear16&sample_rate=16000"
    headers = {"Authorization": f"Token {token_path.read_text().strip()}"}
    with connect(url, additional_headers=headers, proxy=None) as connection:
        token_path.write_text("a-token-that-the-client-lacks")
        assert_reload_discards_backlog(daemon, connection, events, speech.fox)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to act as another user")
def test_removed_user_discards_the_backlog(daemon, speech):
    events = daemon.subscribe()
    os.seteuid(CLIENT_UID)
    try:
        client_socket = socket.socket()
    finally:
        os.seteuid(0)
    client_socket.connect(("127.0.0.1", daemon.ports["vosk"]))
    with connect(f"ws://127.0.0.1:{daemon.ports['vosk']}", sock=client_socket) as connection:
        write_config(daemon, [])
        assert_reload_discards_backlog(daemon, connection, events, speech.fox)
