import contextlib
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from deepgram.core import ApiError
from openai import APIStatusError, AuthenticationError, RateLimitError
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from kiku.daemon.config.gateways import ApiSettings
from support.api import (
    UPGRADE_ERRORS,
    create_api_daemon,
    create_deepgram_client,
    create_openai_client,
    fetch_json,
)
from support.daemons import TIMEOUT_S, read_until_end, wait_until
from support.programs import run_program
from support.recordings import make_wav

RAW = {"model": "nova-3", "encoding": "linear16", "sample_rate": 16000}


def test_an_upload_over_the_limit_is_rejected_before_it_is_sent(daemon):
    status, response = fetch_json(
        daemon, "POST", "/v1/audio/transcriptions", Content_Length="40000001"
    )
    assert status == 413 and "api.max_upload_mb" in response["error"]["message"]


def test_an_upload_without_content_length_is_rejected_at_the_limit(daemon):
    status, response = fetch_json(
        daemon, "POST", "/v1/listen", (bytes(1_000_000) for _ in range(41))
    )
    assert (status, response["err_code"]) == (413, "PAYLOAD_TOO_LARGE")


def test_an_upload_is_a_spooled_batch_stream_that_ends_on_disconnect(daemon, speech):
    audio, events = make_wav(speech.both * 150), daemon.subscribe()  # 20 minutes
    with socket.create_connection(("127.0.0.1", daemon.port)) as client:
        head = (
            f"POST /v1/listen HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(audio)}\r\n\r\n"
        )
        client.sendall(head.encode() + audio)
        status = wait_until(lambda: daemon.get_stream_status("deepgram"))
        assert not status["live"] and len(audio) in get_unnamed_file_sizes(daemon)
    end = read_until_end(events)[-1]
    assert end.reason == "sender_lost" and end.audio_time < 120
    assert len(audio) not in get_unnamed_file_sizes(daemon)


def get_unnamed_file_sizes(daemon):
    sizes = []
    for path in Path(f"/proc/{daemon.process.pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            sizes += [path.stat().st_size] if not path.stat().st_nlink else []
    return sizes


def test_a_full_daemon_answers_429(daemon, openai, deepgram, speech):
    with contextlib.ExitStack() as stack:
        senders = [stack.enter_context(daemon.client.open_stream(name)) for name in "abc"]
        for sender in senders:
            sender.write(bytes(3200))
        with pytest.raises(RateLimitError, match="max_streams"):
            openai.audio.transcriptions.create(file=("a.wav", make_wav(speech.fox)), model="any")
        with pytest.raises(UPGRADE_ERRORS, match="429"), deepgram.connect(**RAW):
            pass


@pytest.mark.parametrize(
    "headers", [{"Origin": "https://other.example"}, {"Origin": "null"}, {"Host": "other.example"}]
)
def test_another_website_cannot_call_the_api(daemon, headers):
    for method, path in [("POST", "/v1/listen"), ("OPTIONS", "/v1/listen"), ("GET", "/v1/models")]:
        assert fetch_json(daemon, method, path, **headers)[0] == 403


def test_another_website_cannot_open_a_socket(daemon):
    address = f"ws://127.0.0.1:{daemon.port}/v1/realtime"
    with pytest.raises(InvalidStatus, match="403"), connect(address, origin="https://a.example"):
        pass


def test_a_non_loopback_address_needs_a_token():
    with pytest.raises(ValueError, match="needs a token"):
        ApiSettings(address="0.0.0.0:8000")


@pytest.fixture(scope="module")
def tls_daemon():
    daemon = create_api_daemon(
        'api = {token_file = "token", certificate_file = "cert", key_file = "key"}'
    )
    run_program(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=kiku"),
        *("-addext", "subjectAltName=IP:127.0.0.1"),
        *("-out", daemon.directory / "cert", "-keyout", daemon.directory / "key"),
    )
    with daemon, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", str(daemon.directory / "cert"))
        daemon.token = (daemon.directory / "token").read_text().strip()
        yield daemon


def test_each_api_takes_the_token_in_its_own_header_over_tls(tls_daemon):
    with create_openai_client(tls_daemon, tls_daemon.token, "https") as authorized:
        assert authorized.models.list(extra_headers={"Host": "kiku.example"}).data
    with (
        create_openai_client(tls_daemon, "wrong", "https") as unauthorized,
        pytest.raises(AuthenticationError) as raised,
    ):
        unauthorized.models.list()
    assert raised.value.code == "invalid_api_key"
    with pytest.raises(ApiError, match="INVALID_AUTH"):
        create_deepgram_client(tls_daemon, "wrong", "s").listen.v1.media.transcribe_file(
            request=make_wav(b"")
        )
    listen = create_deepgram_client(tls_daemon, tls_daemon.token, "s").listen.v1
    assert listen.media.transcribe_file(request=make_wav(bytes(3200))).metadata.duration == 0.1
    assert tls_daemon.token not in tls_daemon.log


def test_the_token_may_be_the_password_in_the_url(tls_daemon):
    for password, status in ((tls_daemon.token, 200), ("wrong", 401)):
        url = f"https://any:{password}@127.0.0.1:{tls_daemon.port}/v1/models"
        assert httpx.get(url).status_code == status


def test_no_tls_session_ticket_is_sent(tls_daemon):
    tls = ssl.create_default_context()
    plain = socket.create_connection(("127.0.0.1", tls_daemon.port), TIMEOUT_S)
    with tls.wrap_socket(plain, server_hostname="127.0.0.1") as secure:
        secure.sendall(b"GET /v1/models HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert secure.recv(12) == b"HTTP/1.1 401"
        assert secure.version() == "TLSv1.3" and not secure.session.has_ticket


@pytest.mark.parametrize(
    ("path", "offered"),
    [("listen", "token,{}"), ("realtime", "realtime,openai-insecure-api-key.{}")],
)
def test_a_socket_takes_the_token_as_a_subprotocol_and_opens_only_with_it(
    tls_daemon, path, offered
):
    address, tls = f"wss://127.0.0.1:{tls_daemon.port}/v1/{path}", ssl.create_default_context()
    with connect(
        address, ssl=tls, subprotocols=offered.format(tls_daemon.token).split(",")
    ) as connection:
        assert connection.subprotocol == offered.partition(",")[0]
    for protocols in (None, offered.format("wrong").split(",")):
        with (
            pytest.raises(InvalidStatus, match="401"),
            connect(address, ssl=tls, subprotocols=protocols),
        ):
            pass


def test_at_shutdown_a_socket_gets_its_last_result_and_an_upload_gets_503(tls_daemon, speech):
    deepgram = create_deepgram_client(tls_daemon, tls_daemon.token, "s").listen.v1
    with (
        create_openai_client(tls_daemon, tls_daemon.token, "https") as openai,
        deepgram.connect(**RAW, interim_results="true") as live,
        ThreadPoolExecutor() as pool,
    ):
        live.send_media(speech.fox)
        live.recv()
        file = ("long.wav", make_wav(speech.both * 40))
        upload = pool.submit(openai.audio.transcriptions.create, file=file, model="any")
        wait_until(lambda: tls_daemon.get_stream_status("openai"))
        tls_daemon.process.send_signal(signal.SIGTERM)
        *_, final, error = live
        with pytest.raises(APIStatusError, match=r"503.*stopping"):
            upload.result()
    assert final.is_final and "quick" in final.channel.alternatives[0].transcript
    assert error.variant == "stopping"
    assert tls_daemon.process.wait(TIMEOUT_S) == 0 and "Traceback" not in tls_daemon.log
