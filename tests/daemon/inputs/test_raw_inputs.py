import os
import select
import socket

from support.daemons import TIMEOUT_S, get_final_texts, read_until, read_until_end, wait_until
from support.recordings import convert_to_pipe, make_wav


def connect_writer(daemon):
    writer = socket.socket(socket.AF_UNIX)
    writer.settimeout(TIMEOUT_S)
    writer.connect(str(daemon.directory / "in.sock"))
    return writer


def wait_for_end_of_file(daemon, fifo):
    """A FIFO joins two writers if the second opens it before the daemon has read to the end."""
    with os.fdopen(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        wait_until(lambda: not select.select([reader], [], [], 0)[0])
    daemon.client.status()  # The event loop replies after its next read.


def test_fifo_serves_successive_writers_even_after_bad_audio(daemon, speech):
    events, fifo = daemon.listen("pipe", partials=False), daemon.directory / "in.fifo"
    fifo.write_bytes(make_wav(bytes(200_000)))
    _, warning, _ = read_until_end(events)
    assert "WAV" in warning.message
    wait_for_end_of_file(daemon, fifo)
    for _ in range(2):
        fifo.write_bytes(speech.fox)
        received = read_until_end(events)
        assert "quick brown fox" in get_final_texts(received)[0]
        assert received[-1].audio_time == 3.2


def test_concurrent_socket_writers_get_a_stream_each(daemon, speech):
    events = daemon.listen(partials=False)
    with connect_writer(daemon) as first, connect_writer(daemon) as second:
        for writer, name in ((first, "plug"), (second, "plug-2")):
            writer.sendall(speech.fox[:3201])
            assert read_until(events, lambda event: event.type == "start")[-1].stream == name
        for writer in (first, second):
            writer.sendall(speech.fox[3201:])
            writer.shutdown(socket.SHUT_WR)
            assert writer.recv(1) == b""  # closed once the last final is published
            assert "quick brown fox" in get_final_texts(read_until_end(events))[0]


def test_tcp_writer_uses_the_configured_format(daemon, sample):
    events = daemon.listen("phone", partials=False)
    with socket.create_connection(("127.0.0.1", daemon.raw_port)) as writer:
        writer.sendall(convert_to_pipe(sample, "-t 3.2 -ar 8000 -f mulaw"))
    assert "brown" in get_final_texts(read_until_end(events))[0]


def test_http_request_is_not_decoded_as_audio(daemon):
    seq = daemon.client.status()["seq"]
    with socket.create_connection(("127.0.0.1", daemon.raw_port), TIMEOUT_S) as browser:
        browser.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert browser.recv(1) == b""
    assert daemon.client.status()["seq"] == seq
