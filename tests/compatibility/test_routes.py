"""Today's daemon serves each route in the release's docs. The gateways' own tests go deeper."""

import json
import re
import socket
import struct
import urllib.request
import uuid

import pytest

from support.daemons import TIMEOUT_S, get_final_texts, read_until_end
from support.gateways import EOF, WyomingClient, connect_websocket, get_wyoming_texts, split_chunks
from support.recordings import make_wav

SILENCE = make_wav(bytes(16_000))
FORM_HEADERS = {"Content-Type": "multipart/form-data; boundary=boundary"}
FORM = (
    b'--boundary\r\nContent-Disposition: form-data; name="model"\r\n\r\nkiku\r\n'
    b'--boundary\r\nContent-Disposition: form-data; name="file"; filename="talk.wav"\r\n\r\n'
    b"%b\r\n--boundary--\r\n" % SILENCE
)
HTTP_ROUTES = [
    # server, path, POST body or None for GET, headers, expected text in the response
    ("api", "/v1/audio/transcriptions", FORM, FORM_HEADERS, '"text"'),
    ("api", "/v1/listen", SILENCE, {"Content-Type": "audio/wav"}, '"transcript"'),
    ("api", "/v1/models", None, {}, '"kiku"'),
    ("health", "/health", None, {}, "ready"),
    ("metrics", "/metrics", None, {}, "kiku_ready 1"),
    ("web", "/", None, {}, "<html"),
    ("web", "/?overlay=1&stream=mic&fillers=1", None, {}, "<html"),
]
WEBSOCKET_ROUTES = [
    # server, path, message to send, expected text in the first reply
    (
        "api",
        "/v1/listen?encoding=linear16&sample_rate=16000",
        '{"type": "CloseStream"}',
        "Metadata",
    ),
    ("api", "/v1/realtime?intent=transcription", '{"type": "input_audio_buffer.clear"}', "created"),
    ("vosk", "/", EOF, '"text"'),
]


def fetch_text(daemon, server, path, body=None, headers=()):
    url = f"http://127.0.0.1:{daemon.ports[server]}{path}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, body, dict(headers)), timeout=TIMEOUT_S) as reply:
        return reply.read().decode()


def test_route_tables_contain_each_documented_path(release):
    page_names = ("openai.md", "deepgram.md", "configuration.md", "monitoring.md")
    manual = "".join(map(release.read_page, page_names))
    documented = set(re.findall(r"(?:`|GET |POST )(/v1/[a-z/]+|/health|/metrics)`", manual))
    tested = {path.partition("?")[0] for _, path, *_ in HTTP_ROUTES + WEBSOCKET_ROUTES}
    assert documented == tested - {"/"}


@pytest.mark.parametrize("route", HTTP_ROUTES, ids=lambda route: route[0] + route[1])
def test_http_route_is_served(route, daemon):
    *request, expected = route
    assert expected in fetch_text(daemon, *request)


@pytest.mark.parametrize("route", WEBSOCKET_ROUTES, ids=lambda route: route[0] + route[1])
def test_websocket_route_is_served(route, daemon):
    server, path, message, expected = route
    with connect_websocket(daemon, server, path) as connection:
        connection.send(message)
        reply = connection.recv(TIMEOUT_S)
    assert expected in reply and "error" not in json.loads(reply)


def test_wyoming_request_gets_a_transcript(daemon, speech):
    with WyomingClient(daemon) as client:
        [text] = get_wyoming_texts(client.transcribe_audio(speech.fox), "transcript")
    assert "brown fox" in text


def test_audiosocket_call_is_a_stream_named_by_its_uuid(daemon, speech):
    uuid_type, audio_16_khz_type, hangup_type = 0x01, 0x12, 0x00
    call_id = uuid.uuid4()
    audio_packets = [(audio_16_khz_type, chunk) for chunk in split_chunks(speech.fox, 640)]
    events = daemon.listen(str(call_id))
    with socket.create_connection(("127.0.0.1", daemon.ports["audiosocket"]), TIMEOUT_S) as call:
        for packet_type, payload in [
            (uuid_type, call_id.bytes),
            *audio_packets,
            (hangup_type, b""),
        ]:
            call.sendall(struct.pack(">BH", packet_type, len(payload)) + payload)
        assert "brown fox" in get_final_texts(read_until_end(events))[0]


def test_each_documented_metric_is_served(release, daemon):
    documented = set(re.findall(r"`(kiku_\w+)", release.read_page("monitoring.md")))
    served = set(re.findall(r"# TYPE (\w+)", fetch_text(daemon, "metrics", "/metrics")))
    assert documented and documented <= served
