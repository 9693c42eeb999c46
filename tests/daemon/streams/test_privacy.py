import asyncio
import contextlib
import json
import socket
import time
import uuid

import numpy as np
import pytest

from kiku.clients import AsyncClient, ClientError, DtmfEvent, PartialEvent, WarningEvent
from kiku.clients.connection import connect_when_ready
from kiku.clients.listening import ListenOptions, _Subscription
from kiku.daemon.gateways.audiosocket import wire
from kiku.dsp.audio_reader import read_audio
from support.daemons import (
    NEVER_OVERLOADED,
    Daemon,
    filter_finals,
    find_free_port,
    get_final_texts,
    read_until_end,
    wait_until,
)
from support.gateways import connect_websocket
from support.recordings import encode_pcm16, make_wav

CONFIG = f'{NEVER_OVERLOADED}journal.path = "journal.db"\nlog.transcripts = true\n'


@pytest.fixture(scope="module")
def daemon():
    ports = {name: find_free_port() for name in ("audiosocket", "web")}
    flags = [part for name, port in ports.items() for part in (f"--{name}", f"127.0.0.1:{port}")]
    with Daemon("--redact", "pci", *flags, config=CONFIG) as daemon:
        daemon.ports = ports
        yield daemon


@pytest.fixture(scope="module")
def digits(corpora):
    """The spoken digits 7, 3, 9, 1, 7."""
    clips = [read_audio(corpora / f"digits/audio/george-{digit}-01.flac") for digit in "73917"]
    return np.concatenate([np.pad(clip, (0, 1600)) for clip in clips])


def read_files(daemon):
    paths = [path for path in daemon.directory.iterdir() if path.is_file()]
    return b"".join(path.read_bytes() for path in paths).lower()


def test_only_the_sender_gets_a_redacted_value(daemon, digits, tmp_path):
    (path := tmp_path / "pin.wav").write_bytes(make_wav(encode_pcm16(digits)))
    events = daemon.subscribe()
    result = daemon.run_command("send", path, "--expect", "digits:5", "--redact", "ssn")
    assert (result.returncode, result.stdout) == (0, "73917\n")
    events = read_until_end(events)
    [final] = filter_finals(events)
    assert (final.text.rstrip(".,"), final.value) == ("[REDACTED]", None)
    partials = [event.text.rstrip(".,") for event in events if isinstance(event, PartialEvent)]
    assert set(partials) - {""} == {"[REDACTED]"}
    assert "[REDACTED]" in daemon.log and b"73917" not in read_files(daemon)


def test_a_diarized_recording_is_redacted(default_recognizer, digits):
    [final] = default_recognizer.transcribe(digits, redact="pci", speakers="auto")
    assert [(word.word.rstrip(".,"), word.speaker) for word in final.words] == [("[REDACTED]", 0)]


async def test_unstored_text_reaches_only_live_subscribers(daemon, speech):
    connection = await connect_when_ready(AsyncClient(daemon.runtime_dir)._locator)
    # It reads nothing until the stream has ended, so it gets every event through a replay.
    late = _Subscription(connection, None, ListenOptions(time.monotonic(), follow=False))
    with contextlib.closing(late), connect_websocket(daemon, "web", "/events") as page:
        page.send("{}")
        page.recv()
        events = await asyncio.to_thread(
            daemon.decode, "secret", speech.fox, store=False, partials=True
        )
        assert "fox" in str(await late.receive_maps())
        wait_until(lambda: "fox" in page.recv())
    assert "fox" in get_final_texts(events)[0]
    assert "fox" in [event for event in events if isinstance(event, PartialEvent)][-1].text
    assert not any(isinstance(event, WarningEvent) for event in events)
    replayed = list(daemon.client.listen("secret", follow=False))
    assert [event.type for event in replayed if "speech" not in event.type] == [
        *("start", "final", "end")
    ]
    assert filter_finals(replayed)[0].omitted and "fox" not in str(replayed)
    assert not daemon.client.search("fox") and b"fox" not in read_files(daemon)


def test_key_presses_are_redacted_and_a_reload_stops_storing_an_open_call(daemon):
    call_id = uuid.uuid4()
    events = daemon.subscribe()

    def press_keys(*payloads):
        call.sendall(b"".join(wire.Packet(0x03, each).encode_bytes() for each in payloads))

    with socket.create_connection(("127.0.0.1", daemon.ports["audiosocket"])) as call:
        call.sendall(wire.Packet(0x01, call_id.bytes).encode_bytes())
        press_keys(b"4", b"5", b"", b"\xff", b"12", b"3", b"#")
        live = [next(events) for _ in range(5)]
        daemon.config_path.write_text(f"{CONFIG}streams.store = false")
        daemon.client.reload()
        press_keys(b"a")
    live += read_until_end(events)
    daemon.config_path.write_text(CONFIG)
    daemon.client.reload()
    redacted = ["[REDACTED]"] * 3
    assert [event.digit for event in live if isinstance(event, DtmfEvent)] == [*redacted, "#", "A"]
    lines = daemon.run_command("listen", str(call_id), "--no-follow", "--format", "jsonl").stdout
    stored = [event.get("digit") for event in map(json.loads, lines.splitlines())]
    assert stored == [None, *redacted, "#", "", None]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redact": "pii"}, "redact must be pci, ssn or numbers"),
        ({"tags": ["a"] * 33}, "limited to 32 tags"),
        ({"tags": [""]}, "1 to 255 bytes"),
        ({"tags": ["é" * 128]}, "1 to 255 bytes"),
        ({"tags": ["a\x1b[2J"]}, "control character"),
    ],
)
def test_invalid_privacy_options_are_rejected(daemon, options, message):
    with pytest.raises(ClientError, match=message) as error:
        daemon.client.open_stream("bad", **options)
    assert error.value.code == "bad_request"
