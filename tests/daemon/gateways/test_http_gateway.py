"""CORS, URL limits and request metrics, on a daemon that is configured by environment variables."""

import contextlib
import http.client
import json
from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from kiku.daemon.config.gateways import ApiSettings
from kiku.daemon.gateways.http_protocol import MAX_URL_BYTES
from kiku.decoder.custom.words.entries import MAX_ENTRIES, MAX_LENGTH
from support.daemons import NEVER_OVERLOADED, TIMEOUT_S, Daemon, find_free_port
from support.recordings import make_wav

ORIGIN = "https://app.example.org"
TOKEN = "0123456789abcdef"
AUTHORIZATION = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def daemon():
    daemon = Daemon(config=NEVER_OVERLOADED)
    daemon.ports = {name: find_free_port() for name in ("api", "web", "metrics")}
    (token_file := daemon.directory / "token").write_text(TOKEN)
    for name, port in daemon.ports.items():
        daemon.serve_env[f"KIKU_{name.upper()}_ADDRESS"] = f"127.0.0.1:{port}"
    daemon.serve_env.update(KIKU_API_TOKEN_FILE=str(token_file), KIKU_API_ORIGINS=ORIGIN)
    with daemon:
        yield daemon
        assert "Traceback" not in daemon.log


def send_request(daemon, method, path, headers=None, body=None, port="api"):
    client = http.client.HTTPConnection("127.0.0.1", daemon.ports[port], timeout=TIMEOUT_S)
    with contextlib.closing(client):
        client.request(method, path, body, headers or {})
        response = client.getresponse()
        response.text = response.read().decode()
        return response


def test_preflight_needs_no_token_and_allows_the_headers_of_the_sdks(daemon):
    requested = "authorization,content-type,x-stainless-os,x-fern-sdk-name"
    headers = {
        "Origin": ORIGIN,
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": requested,
    }
    response = send_request(daemon, "OPTIONS", "/v1/audio/transcriptions", headers)
    assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (204, ORIGIN)
    assert response.headers["Access-Control-Allow-Headers"] == requested
    assert "POST" in response.headers["Access-Control-Allow-Methods"]


@pytest.mark.parametrize(
    ("path", "authorization", "status", "exposed"),
    [
        ("/v1/listen", AUTHORIZATION, 200, "dg-request-id"),
        ("/v1/listen", {}, 401, "dg-error"),
        ("/v1/absent", AUTHORIZATION, 404, "Content-Type"),
    ],
)
def test_an_allowed_origin_can_read_results_and_errors(
    daemon, path, authorization, status, exposed
):
    headers = {"Origin": ORIGIN, **authorization}
    response = send_request(daemon, "POST", path, headers, make_wav(bytes(3200)))
    assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (status, ORIGIN)
    assert exposed in response.headers["Access-Control-Expose-Headers"].split(", ")
    assert response.headers["Vary"] == "Origin"


@pytest.mark.parametrize("origin", [f"{ORIGIN}.other.example", f"{ORIGIN}:8443", "null"])
def test_another_origin_is_rejected_even_with_the_token(daemon, origin):
    headers = {"Origin": origin, "Access-Control-Request-Method": "GET", **AUTHORIZATION}
    for method in ("OPTIONS", "GET"):
        response = send_request(daemon, method, "/v1/models", headers)
        assert response.status == 403 and "Access-Control-Allow-Origin" not in response.headers
    assert f"not in api.origins origin={origin!r}" in daemon.log


def test_an_origin_of_the_api_cannot_read_the_page_s_transcripts(daemon):
    response = send_request(daemon, "POST", "/sessions", {"Origin": ORIGIN}, "{}", port="web")
    assert response.status == 403


def test_websockets_follow_the_allowed_origins(daemon):
    url = f"ws://127.0.0.1:{daemon.ports['api']}/v1/listen"
    options = {"subprotocols": ["token", TOKEN], "proxy": None}
    with connect(url, origin=ORIGIN, **options) as websocket:
        assert websocket.subprotocol == "token"
    with (
        pytest.raises(InvalidStatus, match="403"),
        connect(url, origin="https://other.example", **options),
    ):
        pass


def test_the_wildcard_origin_needs_a_token(tmp_path):
    assert ApiSettings(origins=("*",), token_file=tmp_path).origins == ("*",)
    with pytest.raises(ValueError, match="needs token_file"):
        ApiSettings(origins=("*",))
    with pytest.raises(ValueError, match="SCHEME://HOST"):
        ApiSettings(origins=(f"{ORIGIN}/",))


def send_key_terms(daemon, terms):
    path = "/v1/listen?" + "&".join(f"keyterm={term}" for term in terms)
    return send_request(daemon, "POST", path, AUTHORIZATION, make_wav(bytes(3200)))


def test_the_term_limit_applies_before_the_url_limit(daemon):
    assert send_key_terms(daemon, (f"terminology+{n}" for n in range(500))).status == 200
    response = send_key_terms(daemon, (f"{n:a>{MAX_LENGTH}}" for n in range(MAX_ENTRIES + 1)))
    assert response.status == 400 and f"{MAX_ENTRIES:,}" in json.loads(response.text)["err_msg"]


def test_oversized_requests_get_an_error_that_names_the_limit(daemon):
    response = send_key_terms(daemon, ["a"] * 100_000)
    assert response.status == 414 and "at most 10,000 terms" in json.loads(response.text)["err_msg"]
    response = send_key_terms(daemon, ["a" * 8 * MAX_URL_BYTES])
    assert (response.status, response.text) == (
        414,
        "The URL is over 2 MiB; send fewer key terms.\n",
    )
    response = send_request(daemon, "GET", "/v1/models", {"Cookie": "a" * 9000})
    assert response.status == 431 and "8190 bytes" in response.text


def read_request_counts(daemon):
    text = send_request(daemon, "GET", "/metrics", port="metrics").text
    return Counter(
        {
            tuple(sample.labels[name] for name in ("gateway", "route", "status")): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name == "kiku_http_requests_total"
        }
    )


def test_requests_are_counted_by_route_and_status_and_never_by_a_client_s_path(daemon):
    before = read_request_counts(daemon)
    for path in ("/v1/models", "/v1/models/a", "/v1/models/b", "/a", "/b"):
        send_request(daemon, "GET", path, AUTHORIZATION)
    send_request(daemon, "GET", "/v1/models")
    send_request(daemon, "GET", "/", port="web")
    assert read_request_counts(daemon) - before == {
        ("api", "/v1/models", "200"): 1,
        ("api", "/v1/models", "401"): 1,
        ("api", "/v1/models/{model}", "200"): 2,
        ("api", "other", "404"): 2,
        ("web", "/", "200"): 1,
    }
