import contextlib
import random
import socket
import struct
import time
import uuid

import numpy as np
import pytest
import soxr

from kiku.clients import ClientError
from kiku.daemon.gateways.audiosocket.wire import PacketReader
from kiku.dsp.audio_reader import read_audio
from support.daemons import (
    NEVER_OVERLOADED,
    TIMEOUT_S,
    Daemon,
    find_free_port,
    get_final_texts,
    normalize_text,
    read_until,
    read_until_end,
    wait_until,
)
from support.gateways import split_chunks
from support.recordings import convert_to_pipe, encode_pcm16

# From https://docs.asterisk.org/Configuration/Channel-Drivers/AudioSocket/
PACKET_TYPES = {8000: 0x10, 12000: 0x11, 16000: 0x12, 24000: 0x13, 32000: 0x14, 44100: 0x15}
PACKET_TYPES |= {48000: 0x16, 96000: 0x17, 192000: 0x18}
HANG_UP = bytes(3)
SENDER_TIMEOUT_S = 3
FOX = "the quick brown fox jumps over the lazy dog"


@pytest.fixture(scope="module")
def running_daemon():
    port = find_free_port()
    config = f"limits = {{max_streams = 2, sender_timeout_s = {SENDER_TIMEOUT_S}}}"
    with Daemon("--audiosocket", f"127.0.0.1:{port}", config=NEVER_OVERLOADED + config) as daemon:
        daemon.port = port
        yield daemon


def build_packet(kind, payload=b""):
    return struct.pack(">BH", kind, len(payload)) + payload


def get_words(events):
    return [normalize_text(text) for text in get_final_texts(events)]


class Call(contextlib.ExitStack):
    def __init__(self, daemon, call_id=None, partials=False):
        super().__init__()
        self.id = call_id or str(uuid.uuid4())
        self.events = daemon.listen(self.id, partials=partials)
        address = ("127.0.0.1", daemon.port)
        self.socket = self.enter_context(socket.create_connection(address, TIMEOUT_S))
        self._file = self.enter_context(self.socket.makefile("rb"))
        self.socket.sendall(build_packet(0x01, uuid.UUID(self.id).bytes))

    def send_audio(self, data, rate=16000):
        if rate != 16000:
            data = encode_pcm16(soxr.resample(np.frombuffer(data, "<i2") / 32768, 16000, rate))
        frames = split_chunks(data, rate // 50 * 2)
        self.socket.sendall(b"".join(build_packet(PACKET_TYPES[rate], frame) for frame in frames))

    def read_packet(self):
        header = self._file.read(3)
        return header + self._file.read(int.from_bytes(header[1:]))

    def wait_for_hang_up(self):
        while (received := self.read_packet()) != HANG_UP:
            assert received


def test_a_call_is_a_stream_named_by_its_id_whose_results_match_transcribe(
    daemon, speech, sentences
):
    with Call(daemon) as call:
        call.send_audio(speech.both[:32000])
        call.socket.sendall(build_packet(0x03, b"5") + build_packet(0x7E, b"a type of the future"))
        call.send_audio(speech.both[32000:])
    events = read_until_end(call.events)
    assert (get_final_texts(events), events[-1].reason) == (sentences, "closed")


@pytest.mark.parametrize("rate", PACKET_TYPES)
def test_each_audio_type_is_decoded_at_its_rate(daemon, speech, rate):
    with Call(daemon) as call:
        call.send_audio(speech.fox, rate)
        call.socket.sendall(HANG_UP)
        events = read_until_end(call.events)
    assert "over the lazy" in " ".join(get_final_texts(events))
    assert events[-1].audio_time == pytest.approx(3.2, abs=0.01)
    assert "warning" not in [event.type for event in events]


@pytest.mark.parametrize(
    ("options", "frame_bytes", "interval_s"),
    [
        ("-ar 16000 -f s16le", 640, 0.02),
        ("-ar 16000 -f s16le", 640, 0),
        ("-ar 8000 -f s16le", 640, 0),
        ("-ar 8000 -f mulaw", 160, 0),
        ("-ar 8000 -f alaw", 160, 0),
    ],
)
def test_audio_marked_as_8_khz_is_decoded_in_its_true_format(
    daemon, corpora, options, frame_bytes, interval_s
):
    data = convert_to_pipe(corpora / "read" / "audio" / "1688-142285-0002.flac", options)
    with Call(daemon) as call:
        start_time = time.monotonic()
        for index, frame in enumerate(split_chunks(data, frame_bytes)):
            time.sleep(max(0, start_time + index * interval_s - time.monotonic()))
            call.socket.sendall(build_packet(0x10, frame))
        call.socket.sendall(HANG_UP)
        events = read_until_end(call.events)
    text = normalize_text(" ".join(get_final_texts(events)))
    assert text.startswith("you don't mean that you thought me so silly")
    assert events[-1].audio_time == pytest.approx(2.835, abs=0.01)


@pytest.mark.parametrize("sends_hang_up", [False, True])
def test_compressed_audio_ends_the_call_with_the_cause(daemon, sample, sends_hang_up):
    frames = split_chunks(convert_to_pipe(sample, "-t 2.5 -ar 16000 -f g722"), 160)
    with Call(daemon) as call:
        call.socket.sendall(b"".join(build_packet(0x10, frame) for frame in frames))
        call.socket.sendall(HANG_UP * sends_hang_up)
        call.wait_for_hang_up()
    *_, warning, end = read_until_end(call.events)
    assert (warning.code, end.reason) == ("bad_audio", "error") and "c(slin)" in warning.message


def test_a_call_that_sends_nothing_gets_its_final_and_is_kept_open(daemon, speech):
    with Call(daemon) as call:
        call.send_audio(speech.fox)
        assert get_words(read_until(call.events, lambda event: event.type == "final")) == [FOX]
        idle_until = time.monotonic() + SENDER_TIMEOUT_S + 1
        while time.monotonic() < idle_until:  # Without these, Asterisk would hang up.
            assert call.read_packet() == build_packet(0x12, bytes(640))
        with daemon.client.open_stream("other"), Call(daemon) as one_too_many:
            assert one_too_many.read_packet() == HANG_UP
        call.send_audio(speech.fox)
        call.socket.sendall(HANG_UP)
        assert get_words(read_until_end(call.events)) == [FOX]


def test_a_subscriber_sets_expect_and_a_pause_without_packets_is_held(daemon, corpora):
    first, second = (
        encode_pcm16(read_audio(corpora / f"digits/audio/george-{digit}-01.flac")) for digit in "79"
    )
    with Call(daemon) as call:
        read_until(call.events, lambda event: event.type == "start")
        daemon.client.configure(call.id, expect="digits:2")
        call.send_audio(bytes(16000) + first)
        for _ in range(3):  # Keepalive packets, which span more than the usual silence timeout.
            call.read_packet()
        call.send_audio(second)
        assert read_until(call.events, lambda event: event.type == "final")[-1].value == "79"
        with pytest.raises(ClientError, match="expect must be"):
            daemon.client.configure(call.id, expect="number")
    with pytest.raises(ClientError, match="no stream 'absent'"):
        daemon.client.configure("absent", expect="date")


def test_an_id_in_use_gets_a_suffix_and_a_full_daemon_hangs_up(daemon):
    with daemon.client.open_stream(call_id := str(uuid.uuid4())):
        with Call(daemon, call_id):
            wait_until(lambda: daemon.get_stream_status(f"{call_id}-2"))
        wait_until(lambda: not daemon.get_stream_status(f"{call_id}-2"))
        with daemon.client.open_stream("other"), Call(daemon) as rejected:
            assert rejected.read_packet() == HANG_UP
    assert "has its 2 streams" in daemon.log


def test_an_error_packet_ends_the_stream_after_its_finals(daemon, speech):
    with Call(daemon) as call:
        call.send_audio(speech.fox)
        call.socket.sendall(build_packet(0xFF, b"\x02"))
        events = read_until_end(call.events)
    assert (get_words(events), events[-1].reason) == ([FOX], "sender_lost")


@pytest.mark.parametrize("opening", [b"POST / HTTP/1.1\r\n\r\n", build_packet(0x10, bytes(320))])
def test_a_connection_without_a_call_id_opens_no_stream(daemon, opening):
    seq = daemon.client.status()["seq"]
    with socket.create_connection(("127.0.0.1", daemon.port), TIMEOUT_S) as peer:
        peer.sendall(opening)
        assert peer.recv(10) == HANG_UP
    assert daemon.client.status()["seq"] == seq and "speaks AudioSocket" in daemon.log


def test_packets_do_not_depend_on_read_boundaries():
    rng = random.Random(0)
    sent = [(rng.randrange(256), rng.randbytes(rng.choice([0, 1, 320, 65535]))) for _ in range(30)]
    data = b"".join(build_packet(*each) for each in sent)
    for size in (2, 323, 70_000):
        reader = PacketReader()
        assert [
            each for chunk in split_chunks(data, size) for each in reader.parse_packets(chunk)
        ] == sent


def test_sigterm_publishes_a_call_s_words_and_hangs_up(daemon, speech):
    with Call(daemon, partials=True) as call:
        call.send_audio(speech.fox)
        wait_until(lambda: (daemon.get_stream_status(call.id) or {}).get("audio_time", 0) > 2.8)
        read_until(call.events, lambda event: event.type == "start")
        daemon.process.terminate()
        call.wait_for_hang_up()
        assert daemon.process.wait(TIMEOUT_S) == 0
    events = read_until_end(call.events)
    assert "quick" in get_final_texts(events)[0] and events[-1].reason == "shutdown"


def test_sigterm_during_format_detection_decodes_the_buffered_audio(speech):
    port = find_free_port()
    with Daemon("--audiosocket", f"127.0.0.1:{port}", config=NEVER_OVERLOADED) as daemon:
        daemon.port = port
        with Call(daemon) as call:
            read_until(call.events, lambda event: event.type == "start")
            call.send_audio(speech.fox, 8000)
            for _ in range(5):  # Keypresses postpone the flush that follows 0.8 s without data.
                time.sleep(0.1)
                call.socket.sendall(build_packet(0x03, b"5"))
            daemon.process.terminate()
            call.wait_for_hang_up()
        assert "over the lazy" in " ".join(get_final_texts(read_until_end(call.events)))
