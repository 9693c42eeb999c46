"""A reload replaces tokens, certificates and CURVE keys, and reports its result."""

import contextlib
import http.client
import signal
import socket
import ssl

import pytest
import zmq
import zmq.auth
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from kiku.clients import Client, ClientError, keys
from support.daemons import NEVER_OVERLOADED, TIMEOUT_S, Daemon, find_free_port, wait_until
from support.programs import run_kiku, run_program

TLS_CONTEXT = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
TLS_CONTEXT.check_hostname, TLS_CONTEXT.verify_mode = False, ssl.CERT_NONE


def write_certificate(directory):
    """Write a self-signed certificate and its key, and return the certificate in DER."""
    run_program(
        *("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=kiku"),
        *("-out", directory / "certificate", "-keyout", directory / "key"),
    )
    return ssl.PEM_cert_to_DER_cert((directory / "certificate").read_text())


def write_config(daemon, allowed_clients=("first", "second"), extra=""):
    allowed_keys = [
        keys.read_public_key(daemon.directory / f"{n}.key").decode() for n in allowed_clients
    ]
    tls = 'certificate_file = "certificate", key_file = "key"'
    daemon.config_path.write_text(f"""{NEVER_OVERLOADED}{extra}
        sockets.runtime_dir = "run"
        api = {{address = "127.0.0.1:{daemon.ports["api"]}", token_file = "api", {tls}}}
        web = {{address = "127.0.0.1:{daemon.ports["web"]}", token_file = "web", {tls}}}
        [tcp]
        address = "127.0.0.1:{daemon.ports["tcp"]}"
        key_file = "daemon.key_secret"
        allowed_keys = {allowed_keys}
        """)


@pytest.fixture(scope="module")
def running_daemon():
    daemon = Daemon()
    daemon.ports = {name: find_free_port() for name in ("api", "web", "tcp")}
    for name in ("daemon", "first", "second"):
        zmq.auth.create_certificates(daemon.directory, name)
    write_certificate(daemon.directory)
    write_config(daemon)
    with daemon:
        yield daemon


@pytest.fixture
def daemon(running_daemon):
    yield running_daemon
    write_config(running_daemon)
    running_daemon.client.reload()
    assert "Traceback" not in running_daemon.log


def read_token(daemon, gateway):
    return (daemon.directory / gateway).read_text().strip()


def is_token_accepted(daemon, gateway, token):
    request = ("GET", "/v1/models") if gateway == "api" else ("POST", "/sessions", "{}")
    client = http.client.HTTPSConnection("127.0.0.1", daemon.ports[gateway], context=TLS_CONTEXT)
    with contextlib.closing(client):
        client.request(*request, headers={"Authorization": f"Bearer {token}"})
        return client.getresponse().status == 200


def open_websocket(daemon, gateway, token):
    url = f"wss://127.0.0.1:{daemon.ports[gateway]}"
    options = {"ssl": TLS_CONTEXT, "proxy": None, "open_timeout": TIMEOUT_S}
    if gateway == "api":
        headers = {"Authorization": f"Bearer {token}"}
        return connect(f"{url}/v1/realtime", additional_headers=headers, **options)
    return connect(f"{url}/events", **options)


@pytest.mark.parametrize("gateway", ["api", "web"])
def test_sighup_replaces_the_token_and_closes_its_connections(daemon, gateway):
    old_token, new_token = read_token(daemon, gateway), f"a-new-token-for-the-{gateway}"
    with open_websocket(daemon, gateway, old_token) as websocket:
        if gateway == "web":
            websocket.send(f'{{"token": "{old_token}"}}')
        websocket.recv(TIMEOUT_S)
        daemon.client.reload()
        assert websocket.ping().wait(TIMEOUT_S)

        (daemon.directory / gateway).write_text(new_token)
        daemon.process.send_signal(signal.SIGHUP)
        with pytest.raises(ConnectionClosed):
            for _ in range(10):  # The page gets a heartbeat every 5 s.
                websocket.recv(TIMEOUT_S)
    assert is_token_accepted(daemon, gateway, new_token)
    assert not is_token_accepted(daemon, gateway, old_token)


def test_new_connections_get_the_renewed_certificate(daemon):
    expected = write_certificate(daemon.directory)
    daemon.client.reload()
    for gateway, server_name in (("api", None), ("web", "localhost")):
        connection = socket.create_connection(("127.0.0.1", daemon.ports[gateway]), TIMEOUT_S)
        with TLS_CONTEXT.wrap_socket(connection, server_hostname=server_name) as secure:
            assert secure.getpeercert(binary_form=True) == expected


def test_an_invalid_token_file_fails_the_reload_and_changes_nothing(daemon):
    tokens = {gateway: read_token(daemon, gateway) for gateway in ("api", "web")}
    (daemon.directory / "web").write_text("a-token-that-is-never-applied")
    (daemon.directory / "api").write_text("short")
    with pytest.raises(ClientError, match=r"api\.token_file"):
        daemon.client.reload()
    for gateway, token in tokens.items():
        assert is_token_accepted(daemon, gateway, token)
        (daemon.directory / gateway).write_text(token)


def create_client(daemon, name):
    return Client(
        f"127.0.0.1:{daemon.ports['tcp']}",
        key_file=daemon.directory / f"{name}.key_secret",
        server_key=daemon.directory / "daemon.key",
    )


def create_subscriber(daemon, name):
    subscriber = zmq.Context.instance().socket(zmq.SUB)
    subscriber.linger = 0
    key_pair = keys.read_key_pair(daemon.directory / f"{name}.key_secret")
    subscriber.curve_publickey, subscriber.curve_secretkey = key_pair
    subscriber.curve_serverkey = keys.read_public_key(daemon.directory / "daemon.key")
    subscriber.subscribe(b"after/")
    subscriber.connect(f"tcp://127.0.0.1:{daemon.ports['tcp'] + 1}")
    return subscriber


def test_a_revoked_key_is_disconnected_and_the_others_stay(daemon):
    with create_subscriber(daemon, "first") as revoked, create_subscriber(daemon, "second") as kept:
        senders = [create_client(daemon, name).open_stream(name) for name in ("first", "second")]
        wait_until(lambda: daemon.client.status()["subscriptions"] == 2)
        write_config(daemon, ["second"])
        daemon.client.reload()
        daemon.client.open_stream("after").close()
        assert kept.poll(TIMEOUT_S * 1000) and not revoked.poll(200)
        wait_until(lambda: not daemon.get_stream_status("first"))
        with pytest.raises(ClientError):
            senders[0].close()
        senders[1].close()


def test_removing_the_last_key_revokes_it(daemon):
    client = create_client(daemon, "first")
    client.status()
    write_config(daemon, [])
    daemon.client.reload()
    with pytest.raises(ClientError, match="allowed_keys"):
        client.status()
    assert "tcp.allowed_keys is empty" in daemon.log


def test_the_reload_command_fails_on_an_invalid_file(daemon):
    write_config(daemon, extra="limits.max_streems = 2")
    failed = daemon.run_command("reload")
    assert failed.returncode == 1 and "line 2: unknown key limits.max_streems" in failed.stderr

    write_config(daemon, extra="limits = {max_streams = 2, workers = 9}")
    done = run_kiku("reload", "--config", daemon.config_path, env={"KIKU_RUNTIME_DIR": ""})
    assert done.returncode == 0 and done.stderr.endswith("need a restart: limits.workers\n")
    assert daemon.client.status()["max_streams"] == 2
