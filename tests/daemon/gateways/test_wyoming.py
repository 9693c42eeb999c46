import contextlib
import json

import numpy as np
import pytest
import soxr
from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient
from wyoming.info import Describe, Info, SelectProgram
from wyoming.ping import Ping

from support.api import normalize_text
from support.daemons import get_final_texts, read_until_end
from support.gateways import WyomingClient, create_gateway_daemon, get_wyoming_texts, split_chunks
from support.recordings import encode_pcm16, make_wav


@pytest.fixture(scope="module")
def fox_texts(default_recognizer, speech):
    """The first sentence alone, whose punctuation differs from that in the full sample."""
    return [final.text for final in default_recognizer.transcribe(make_wav(speech.fox))]


async def test_home_assistant_results_match_transcribe(daemon, speech, sentences):
    published = daemon.subscribe()
    async with AsyncTcpClient("127.0.0.1", daemon.ports["wyoming"]) as client:
        await client.write_event(Describe().event())
        [program] = Info.from_event(await client.read_event()).asr
        await client.write_event(Transcribe(language="en").event())
        await client.write_event(AudioStart(16000, 2, 1).event())
        for chunk in split_chunks(speech.both, 320):
            await client.write_event(AudioChunk(16000, 2, 1, chunk).event())
        await client.write_event(AudioStop().event())
        events = []
        while (event := await client.read_event()).type != "transcript-stop":
            events.append(event)

    assert program.installed and program.supports_transcript_streaming
    [model] = program.models
    assert model.installed and {"en", "de"} <= set(model.languages)
    expected_types = ["transcript-start", "transcript-chunk", "transcript-chunk", "transcript"]
    assert [event.type for event in events] == expected_types
    assert get_wyoming_texts(events, "transcript-chunk") == [sentences[0], " ".join(sentences)]
    assert Transcript.from_event(events[-1]).text == " ".join(sentences)
    assert get_final_texts(read_until_end(published)) == sentences


def test_an_older_client_gets_chunks_to_append_even_from_one_large_audio_chunk(
    daemon, speech, sentences
):
    data = {"rate": 16000, "width": 2, "channels": 1}
    line = {"type": "audio-chunk", "version": "1.7.2", "data": data}
    with WyomingClient(daemon) as client:
        client.socket.sendall(json.dumps(line | {"payload_length": len(speech.both)}).encode())
        client.socket.sendall(b"\n" + speech.both + b'{"type": "audio-stop"}\n')
        events = client.read_until("transcript-stop")
    assert get_wyoming_texts(events, "transcript-chunk") == [sentences[0], f" {sentences[1]}"]
    assert get_wyoming_texts(events, "transcript") == [" ".join(sentences)]


def test_each_chunk_may_have_any_rate_width_and_channel_count(daemon, speech, sentences):
    parts = np.array_split(np.frombuffer(speech.fox, "<i2") / 32768, 4)
    stereo = np.repeat(soxr.resample(parts[0], 16000, 44100), 2)
    wide = (
        np.frombuffer(encode_pcm16(soxr.resample(parts[1], 16000, 48000)), "<i2").astype("<i4")
        << 16
    )
    with WyomingClient(daemon) as client:
        client.send_audio(encode_pcm16(stereo), 44100, 2, 2)
        client.send_audio(wide.view("u1").reshape(-1, 4)[:, 1:].tobytes(), 48000, 3, 1)
        client.send_audio((parts[2] * 127 + 128).round().astype("u1").tobytes(), 16000, 1, 1)
        client.send_audio((np.repeat(parts[3], 6) * 2**31).astype("<i4").tobytes(), 16000, 4, 6)
        client.send_events(AudioStop())
        [text] = get_wyoming_texts(client.read_until("transcript-stop"), "transcript")
    assert normalize_text(text) == normalize_text(sentences[0])


def test_each_request_of_a_connection_gets_one_transcript(daemon, speech, fox_texts):
    with WyomingClient(daemon) as client:
        client.send_events(SelectProgram("kiku"), AudioStop())
        responses = [client.read_until("transcript-stop"), client.transcribe_audio(bytes(32000))]
        responses.append(client.transcribe_audio(make_wav(speech.fox)))
        client.send_events(Ping("still there?"))
        assert get_wyoming_texts([client.receive_event()], "pong") == ["still there?"]
    assert [get_wyoming_texts(events, "transcript") for events in responses] == [
        [""],
        [""],
        fox_texts,
    ]


def test_names_are_written_as_the_client_gave_them(daemon, speech):
    with WyomingClient(daemon) as client:
        client.send_events(Transcribe(transcript_names=["Brown FOX", "", "x" * 500]))
        assert (
            "Brown FOX" in get_wyoming_texts(client.transcribe_audio(speech.fox), "transcript")[0]
        )


def test_names_that_are_common_words_are_not_capitalised(daemon, speech, fox_texts):
    with WyomingClient(daemon) as client:
        client.send_events(
            Transcribe(transcript_names=["Dog", "Brown"], transcript_terms=["Quick"])
        )
        assert get_wyoming_texts(client.transcribe_audio(speech.fox), "transcript") == fox_texts


def test_fast_ignores_the_language_and_subscribers_get_partials(speech, fox_texts):
    with create_gateway_daemon(profile="fast") as daemon, WyomingClient(daemon) as client:
        published = daemon.subscribe()
        client.send_events(Transcribe(language="de-DE"))
        [text] = get_wyoming_texts(client.transcribe_audio(speech.fox), "transcript")
        assert text == normalize_text(fox_texts[0])
        assert "partial" in [event.type for event in read_until_end(published)]


def test_a_disconnected_client_s_finals_still_reach_subscribers(daemon, speech, fox_texts):
    published = daemon.subscribe()
    with WyomingClient(daemon) as client:
        client.send_audio(speech.fox)
        client.receive_event()
    events = read_until_end(published)
    assert (get_final_texts(events), events[-1].reason) == (fox_texts, "sender_lost")


def test_a_request_that_fails_gets_only_the_error(daemon, speech):
    with WyomingClient(daemon) as client:
        client.send_audio(speech.fox)
        client.send_audio(b"OggS" + bytes(4000), rate=8000)
        client.send_events(AudioStop())
        events = client.read_until(None)
    assert (
        get_wyoming_texts(events, "transcript") == []
        and "Ogg" in get_wyoming_texts(events, "error")[0]
    )


def test_a_full_daemon_sends_too_many_streams(daemon):
    with contextlib.ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(client := WyomingClient(daemon))
            client.send_events(AudioStart(16000, 2, 1))
            assert client.receive_event().type == "transcript-start"
        [error] = stack.enter_context(WyomingClient(daemon)).transcribe_audio(bytes(320_000))
    assert (error.type, error.data["code"]) == ("error", "too_many_streams")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"GET / HTTP/1.1", "speaks Wyoming"),
        (b"[" * 100_000, "speaks Wyoming"),
        (b" " * 300_000, "limited to"),
        (b'{"data": {}}', "`type`"),
        (b'{"type": "describe", "data_length": 99999999999}', "data_length"),
        (b'{"type": "describe", "payload_length": -1}', "payload_length"),
        (b'{"type": "audio-start", "data": {"rate": "fast"}}', "rate"),
        (b'{"type": "audio-start", "data": {"rate": 0, "width": 2, "channels": 1}}', "rate of 0"),
        (b'{"type": "audio-chunk", "data": {"rate": 8000, "width": 5, "channels": 1}}', "width"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_invalid_event_gets_an_error_that_names_the_cause(daemon, line, cause):
    with WyomingClient(daemon) as client:
        client.socket.sendall(line + b"\n")
        [message] = get_wyoming_texts(client.read_until(None), "error")
    assert cause in message
