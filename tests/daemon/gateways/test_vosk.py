import contextlib
import http.client
import json
import socket

import numpy as np
import pytest
import soxr
import websocket as websocket_client
from websockets.exceptions import ConnectionClosed, InvalidStatus

from kiku.clients.limits import MAX_FRAME_BYTES
from support.daemons import TIMEOUT_S, get_final_texts, normalize_text, read_until_end
from support.gateways import (
    EOF,
    connect_websocket,
    create_gateway_daemon,
    request_json,
    split_chunks,
)
from support.recordings import encode_pcm16, make_wav


def recognize_audio(daemon, data, size=8000, **config):
    """Send `data` like Vosk's example client, which waits for the reply to each message."""
    with connect_websocket(daemon, "vosk") as vosk:
        if config:
            vosk.send(json.dumps({"config": config}))
        replies = [request_json(vosk, message) for message in (*split_chunks(data, size), EOF)]
        assert list(vosk) == [] and vosk.close_code == 1000
    return replies


def get_texts(replies):
    return [reply["text"] for reply in replies if reply.get("text")]


def test_results_match_transcribe_in_vosk_format(daemon, speech, sentences):
    published = daemon.subscribe()
    replies = recognize_audio(daemon, speech.both, size=7999, sample_rate=16000.0)

    assert " ".join(get_texts(replies)) == normalize_text(" ".join(sentences))
    assert any(reply.get("partial") for reply in replies)
    assert {tuple(reply) for reply in replies} <= {("partial",), ("result", "text"), ("text",)}
    finals = [event for event in read_until_end(published) if event.type == "final"]
    assert [word for reply in replies for word in reply.get("result", [])] == [
        {
            "word": normalize_text(word.word),
            "start": word.start,
            "end": word.end,
            "conf": word.confidence,
        }
        for final in finals
        for word in final.words
    ]


def recognize_with_warnings(daemon, data, **config):
    published = daemon.subscribe()
    replies = recognize_audio(daemon, data, size=3999, **config)
    return get_texts(replies), [e.message for e in read_until_end(published) if e.type == "warning"]


def test_the_rate_is_8000_without_a_config(daemon, speech):
    narrow = encode_pcm16(soxr.resample(np.frombuffer(speech.fox, "<i2") / 32768, 16000, 8000))
    recognized, warnings = recognize_with_warnings(daemon, narrow)
    assert "over the lazy" in " ".join(recognized) and not warnings


@pytest.mark.parametrize(
    ("name", "config", "cause"),
    [
        ("vosk-16k-no-config.s16", {}, "no sample_rate"),
        ("vosk-float32.f32", {"sample_rate": 16000}, "32-bit floats"),
        ("vosk-float32.f32", {}, "32-bit floats"),
    ],
)
def test_audio_in_another_format_gets_one_warning(daemon, corpora, name, config, cause):
    data = bytes(8000) + (corpora.parent / "faults" / name).read_bytes()
    [warning] = recognize_with_warnings(daemon, data, **config)[1]
    assert cause in warning and cause in daemon.log


def test_an_idle_client_is_pinged_within_30_seconds(daemon):
    address = f"ws://127.0.0.1:{daemon.ports['vosk']}"
    with contextlib.closing(websocket_client.create_connection(address, 25)) as vosk:
        assert vosk.recv_frame().opcode == websocket_client.ABNF.OPCODE_PING
        vosk.send(EOF)  # It has sent no pong, and need not.
        assert json.loads(vosk.recv()) == {"text": ""}


def test_eof_carries_all_the_text_of_a_wav_file_sent_in_one_message(daemon, speech, sentences):
    with connect_websocket(daemon, "vosk", subprotocols=["ws"]) as vosk:
        vosk.send('{"config": {"words": 0}}')
        vosk.send(make_wav(speech.both))
        vosk.send(EOF)
        replies = [json.loads(reply) for reply in vosk]
    assert vosk.subprotocol == "ws"
    assert len(replies) == 2 and not any("result" in reply for reply in replies)
    assert " ".join(get_texts(replies)) == normalize_text(" ".join(sentences))


def test_reset_returns_the_final_and_timestamps_continue(daemon, speech, sentences):
    with connect_websocket(daemon, "vosk") as vosk:
        assert request_json(vosk, '{"reset" : 1}') == {"text": ""}
        results = []
        for alternatives in (0, 3):
            config = {"sample_rate": 16000, "max_alternatives": alternatives}
            vosk.send(json.dumps({"config": config}))
            assert "partial" in request_json(vosk, speech.fox)
            results.append(request_json(vosk, '{"reset" : 1}'))
        assert request_json(vosk, EOF) == {"alternatives": [{"confidence": 1.0, "text": ""}]}
    first, (best, *others) = results[0], results[1]["alternatives"]
    assert first["text"] == best["text"] == normalize_text(sentences[0])
    assert best["result"][0]["start"] == pytest.approx(first["result"][0]["start"] + 3.2)
    assert len(others) <= 2 and best["text"] not in [other["text"] for other in others]


@pytest.fixture(scope="module")
def fast_daemon():
    with create_gateway_daemon(profile="fast") as daemon:
        yield daemon


def test_alternatives_follow_the_best_hypothesis_with_separate_words(fast_daemon, speech):
    """Under `fast`, since the default model finds no second hypothesis in speech this clear."""
    replies = recognize_audio(fast_daemon, speech.fox, sample_rate=16000, max_alternatives=3)
    best, *others = replies[-1]["alternatives"]
    assert 1 <= len(others) <= 2
    for other in others:
        assert other["text"] != best["text"] and other["confidence"] <= best["confidence"]
        assert [word["word"] for word in other["result"]] == other["text"].split()


@pytest.mark.parametrize(("fixture_name", "noun"), [("daemon", "fox"), ("fast_daemon", "box")])
def test_a_phrase_list_constrains_the_result_to_its_words_in_any_order(
    fixture_name, noun, request, speech, sentences
):
    """Only `fast` accepts "box" for a clearly spoken "fox". The default model rejects it."""
    daemon = request.getfixturevalue(fixture_name)
    words = normalize_text(sentences[0]).replace("fox", noun).split()
    phrases = [" ".join(sorted(set(words))), "[unk]"]
    replies = recognize_audio(daemon, speech.fox, sample_rate=16000, phrase_list=phrases)
    assert get_texts(replies) == [" ".join(words)]


@pytest.mark.parametrize("unknown", [[], ["[unk]"]])
def test_speech_outside_a_phrase_list_is_unknown(daemon, speech, unknown):
    replies = recognize_audio(
        daemon, speech.fox, sample_rate=16000, phrase_list=["yes", "no", *unknown]
    )
    assert get_texts(replies) == unknown


def test_a_disconnected_client_s_finals_are_published(daemon, speech, sentences):
    published = daemon.subscribe()
    with connect_websocket(daemon, "vosk", max_queue=None, close_timeout=TIMEOUT_S) as vosk:
        for message in split_chunks(make_wav(speech.fox), 8000):
            vosk.send(message)
    assert list(map(normalize_text, get_final_texts(read_until_end(published)))) == [
        normalize_text(sentences[0])
    ]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ('{"config": {"model": "/models/de"}}', "cannot choose the model"),
        ('{"config": {"sample_rate": 3}}', "rate of 3"),
        ('{"config": {"sample_rate": NaN}}', "sample_rate must be a number"),
        ('{"config": {"phrase_list": "yes no"}}', "list of strings"),
        ('{"config": {"phrase_list": ["<a>"]}}', "cannot stand in a phrase"),
        ('{"config": 16000}', "must be an object"),
        ("hello", "send audio as binary"),
        (b"OggS" + bytes(4000), "this is Ogg data"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_an_invalid_message_closes_the_connection_with_its_cause(daemon, message, cause):
    with connect_websocket(daemon, "vosk") as vosk, pytest.raises(ConnectionClosed):
        vosk.send(message)
        request_json(vosk, bytes(100))
    assert vosk.close_code == 1008 and cause in vosk.close_reason


@pytest.mark.parametrize("byte_count", [MAX_FRAME_BYTES + 1, 16 * MAX_FRAME_BYTES])
def test_an_oversized_message_closes_the_connection_with_1009(daemon, byte_count):
    address = f"ws://127.0.0.1:{daemon.ports['vosk']}/any/path"
    with contextlib.closing(websocket_client.create_connection(address, TIMEOUT_S)) as vosk:
        vosk.send_binary(bytes(MAX_FRAME_BYTES))
        assert json.loads(vosk.recv()) == {"partial": ""}
        vosk.send_binary(bytes(byte_count))
        opcode, payload = vosk.recv_data()
    assert (opcode, int.from_bytes(payload[:2])) == (websocket_client.ABNF.OPCODE_CLOSE, 1009)


def test_a_plain_http_request_gets_426(daemon):
    client = http.client.HTTPConnection("127.0.0.1", daemon.ports["vosk"], timeout=TIMEOUT_S)
    with contextlib.closing(client):
        client.request("GET", "/")
        assert client.getresponse().status == 426


def test_an_incomplete_handshake_times_out(daemon):
    with socket.create_connection(("127.0.0.1", daemon.ports["vosk"]), TIMEOUT_S) as peer:
        peer.sendall(b"GET / HTTP/1.1\r\n")
        assert peer.recv(100) == b""


def test_a_full_daemon_closes_the_connection_with_1013(daemon):
    with contextlib.ExitStack() as stack:
        *accepted, last = (stack.enter_context(connect_websocket(daemon, "vosk")) for _ in range(4))
        assert [request_json(vosk, bytes(100)) for vosk in accepted] == [{"partial": ""}] * 3
        with pytest.raises(ConnectionClosed):
            request_json(last, bytes(100))
    assert last.close_code == 1013


@pytest.mark.parametrize("origin", ["https://other.example", "http://127.0.0.1:1", "null"])
def test_a_foreign_origin_is_rejected(daemon, origin):
    with (
        pytest.raises(InvalidStatus, match="403"),
        connect_websocket(daemon, "vosk", origin=origin),
    ):
        pass


@pytest.mark.parametrize("options", [{}, {"origin": "https://app.example.org"}])
def test_a_listed_origin_and_a_library_s_default_origin_are_accepted(daemon, options):
    address = f"ws://127.0.0.1:{daemon.ports['vosk']}"
    vosk = websocket_client.create_connection(address, TIMEOUT_S, **options)
    with contextlib.closing(vosk):
        vosk.send(EOF)
        assert vosk.recv() == '{\n  "text" : ""\n}'
