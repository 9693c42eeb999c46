import contextlib
import json
import os
import socket
import sys

from kiku.daemon.logs import use_nonblocking_stderr
from support.daemons import TIMEOUT_S, wait_until
from support.gateways import create_gateway_daemon
from support.programs import KIKU

LINE_COUNT = 5000
"""Each has about 370 bytes, so they exceed the pipe's and the daemon's buffers together."""


def generate_log_lines(daemon, line_count):
    request = f"GET / HTTP/1.1\r\nHost: localhost\r\nOrigin: http://{'x' * 200}\r\n\r\n".encode()
    for _ in range(line_count):
        with socket.create_connection(("127.0.0.1", daemon.ports["vosk"]), TIMEOUT_S) as peer:
            peer.sendall(request)
            assert b"403" in peer.recv(100)


def test_unread_stderr_does_not_block_the_daemon(tmp_path):
    os.mkfifo(fifo := tmp_path / "stderr")
    program = ["sh", "-c", f'exec "$@" 2>"{fifo}"', "sh", *KIKU]
    with contextlib.closing(
        create_gateway_daemon('log.format = "json"', program=program)
    ) as daemon:
        daemon.start(wait=False)
        with fifo.open("rb") as stderr:
            wait_until(daemon.is_ready, timeout_s=900)
            generate_log_lines(daemon, LINE_COUNT)

            reported_count = 0
            for line in map(json.loads, stderr):
                reported_count += line.get("lines", "origin" in line)
                if reported_count >= LINE_COUNT:
                    break
            assert reported_count == LINE_COUNT and "dropped" in line["event"]

            generate_log_lines(daemon, 300)
            assert daemon.stop() == 0


def test_a_terminal_still_gets_progress_bars():
    master_fd, line = os.openpty()
    with (
        os.fdopen(master_fd),
        os.fdopen(line, "w") as terminal,
        contextlib.redirect_stderr(terminal),
        use_nonblocking_stderr(),
    ):
        assert sys.stderr is not terminal and sys.stderr.isatty()
