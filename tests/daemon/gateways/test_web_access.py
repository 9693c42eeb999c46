import contextlib
import http.client
import json
import socket

import pytest
from multidict import CIMultiDict
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from kiku.clients.addresses import Address
from kiku.daemon.config.gateways import WebSettings
from kiku.daemon.errors import StartError
from kiku.daemon.gateways.origins import OriginPolicy
from kiku.daemon.gateways.tokens import load_token
from kiku.daemon.gateways.web.downloads import MAX_REQUEST_BODY_BYTES
from support.daemons import TIMEOUT_S, get_final_texts, read_until_end
from support.gateways import connect_websocket, request_json, split_chunks


def send_request(daemon, path="/", method="GET", body=None, **headers):
    client = http.client.HTTPConnection("127.0.0.1", daemon.ports["web"], timeout=TIMEOUT_S)
    with contextlib.closing(client):
        client.request(method, path, body, headers)
        response = client.getresponse()
        response.text = response.read().decode()
        return response


def test_microphone_socket_results_match_transcribe(daemon, speech, sentences):
    published = daemon.subscribe()
    with connect_websocket(daemon, "web", "/microphone") as microphone:
        assert request_json(microphone, '{"rate": 16000}')["stream"] == "browser"
        for message in (*split_chunks(speech.both, 3200), '{"type": "stop"}'):
            microphone.send(message)
        assert list(microphone) == [] and microphone.close_code == 1000
    assert get_final_texts(read_until_end(published)) == sentences


def test_the_page_is_served_only_for_allowed_hosts(daemon):
    assert "frame-ancestors 'none'" in send_request(daemon).headers["Content-Security-Policy"]
    assert send_request(daemon, Host="localhost:1234").status == 200
    assert send_request(daemon, "/page.py").status == 404
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", ""):
        assert send_request(daemon, Host=host).status == 403


def test_a_request_outside_the_routes_gets_an_explanatory_error(daemon, speech):
    posted = send_request(daemon, method="POST", body=speech.fox)
    assert (posted.status, posted.headers["Allow"]) == (405, "GET,HEAD")
    assert "--api" in posted.text
    assert send_request(daemon, method="HEAD").status == 200
    assert send_request(daemon, "/events").status == 400


def test_without_a_journal_the_history_reports_journal_off(daemon):
    assert json.loads(send_request(daemon, "/sessions", "POST", "{}").text)["journal"] == "off"


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        ("", {}),
        ('{"format": "doc"}', {}),
        ('{"format": "srt"}\n{"final": {}, "offset_s": 0}', {}),
        ('{"format": "srt", "stream_id": "none"}', {}),
        ('{"format": "srt"}\n', {"Content-Length": str(MAX_REQUEST_BODY_BYTES + 1)}),
    ],
)
def test_a_malformed_download_request_is_rejected(daemon, body, headers):
    assert send_request(daemon, "/download", "POST", body, **headers).status == 400


@pytest.mark.parametrize("path", ["/events", "/microphone"])
@pytest.mark.parametrize("origin", ["https://other.example", "http://127.0.0.1:1", "null"])
def test_another_website_can_neither_read_nor_send(daemon, path, origin):
    with (
        pytest.raises(InvalidStatus, match="403"),
        connect_websocket(daemon, "web", path, origin=origin),
    ):
        pass


@pytest.mark.parametrize("gateway", ["web", "vosk"])
def test_dns_rebinding_is_rejected(daemon, gateway):
    with (
        socket.create_connection(("127.0.0.1", daemon.ports[gateway])) as connection,
        pytest.raises(InvalidStatus, match="403"),
        connect("ws://other.example/events", sock=connection, origin="http://other.example"),
    ):
        pass


def test_a_non_loopback_address_accepts_ip_addresses_and_listed_hosts():
    site = OriginPolicy(Address("0.0.0.0", 80), ["Captions.example"])
    hosts = ["192.0.2.7:80", "[2001:db8::1]", "captions.example:443", "other.example"]
    assert [site.is_host_allowed(CIMultiDict(Host=host)) for host in hosts] == [
        True,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    "options", [{"address": "0.0.0.0:80"}, {"address": "127.0.0.1:80", "hosts": ("a.example",)}]
)
def test_a_non_loopback_address_needs_a_token(options):
    with pytest.raises(ValueError, match="needs a token"):
        WebSettings(**options)


def test_a_token_is_created_once_with_mode_0600(tmp_path):
    path = tmp_path / "new" / "token"
    assert (
        load_token(path, "web") == load_token(path, "web") != load_token(tmp_path / "other", "web")
    )
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_may_use_any_unicode_encoding_but_has_a_minimum_length(tmp_path, encoding):
    (path := tmp_path / "token").write_bytes(" 0123456789abcdef\r\n\r\n".encode(encoding))
    assert load_token(path, "web") == "0123456789abcdef"
    path.write_bytes("secret\n".encode(encoding))
    with pytest.raises(StartError, match="16 to 512"):
        load_token(path, "web")
