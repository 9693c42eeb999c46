"""Starts the real daemon process in a temporary runtime directory."""

import atexit
import contextlib
import functools
import gc
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import zmq

from kiku.clients import Client, ClientError, EndEvent, FinalEvent
from kiku.clients.requests import Refresh, Refreshed
from support.programs import KIKU, run_kiku

TIMEOUT_S = 120
NEVER_OVERLOADED = "overload = {thin_partials_lag_s = 600, refuse_streams_lag_s = 600}\n"
"""TOML that disables load shedding."""

# Under a shell's `&` SIGINT is ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def wait_until(condition, timeout_s=TIMEOUT_S):
    """Poll `condition()`, and return its first true result."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"the condition is still false after {timeout_s} s"
        time.sleep(0.05)
    return result


class Daemon:
    """`with Daemon() as daemon:` starts a daemon, and waits until it is ready.

    `config` is TOML, with paths relative to `daemon.directory`. `program` replaces `kiku`.
    """

    def __init__(self, *flags, config=None, profile=None, env=None, program=KIKU, **popen):
        # Not pytest's tmp_path, which can be too long for a socket.
        self.directory = Path(tempfile.mkdtemp(prefix="kiku-test-"))
        self.runtime_dir = self.directory / "run"
        self.env = {
            "KIKU_RUNTIME_DIR": str(self.runtime_dir),
            "KIKU_STATE_DIR": str(self.directory / "state"),
        }
        self.config_path = self.directory / "kiku.toml"
        self.config_path.write_text(config or "")
        self.client = Client(self.runtime_dir)
        self.process = None
        self._command = [*program, "serve", "--config", self.config_path, *map(str, flags)]
        self._command += ["--profile", profile] if profile else []
        self.serve_env = {**os.environ, **self.env, **(env or {})}
        self._popen = {"env": self.serve_env, **popen}
        self._children = []

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    def start(self, wait=True):
        with (self.directory / "log").open("ab") as log:
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **self._popen
            )
        if wait:
            wait_until(self.is_ready, timeout_s=900)  # The first start fetches the models.
        return self

    def is_ready(self):
        assert self.process.poll() is None, f"the daemon has exited:\n{self.log}"
        with contextlib.suppress(ClientError):
            return self.client.status()["state"] == "ready"

    def stop(self, signal_number=signal.SIGTERM):
        """Send the signal, and return the exit status."""
        self.process.send_signal(signal_number)
        return self.process.wait(TIMEOUT_S)

    def close(self):
        for process in filter(None, [*self._children, self.process]):
            with process:
                process.kill()
        shutil.rmtree(self.directory)

    @property
    def log(self):
        return (self.directory / "log").read_text()

    def run_command(self, *arguments, **options):
        """Run a command against this daemon, and return the completed process."""
        return run_kiku(*arguments, env=self.env, **options)

    def spawn(self, *arguments, program=KIKU, **popen):
        """Start a command against this daemon. It is killed with the daemon."""
        command = [*program, *map(str, arguments)]
        self._children.append(subprocess.Popen(command, env={**os.environ, **self.env}, **popen))
        return self._children[-1]

    @contextlib.contextmanager
    def block_stage(self, stage):
        """Block the `stage` "steps", "finals", "fallback" or "loading" of a FAULTY_KIKU."""
        (flag_path := self.directory / f"hold-{stage}").touch()
        try:
            yield
        finally:
            flag_path.unlink()

    def listen(self, stream=None, **options):
        return self.client.listen(stream, timeout_s=TIMEOUT_S, **options)

    def subscribe(self, **options):
        """Return a listener that is already connected, so it also queues partials until read."""
        events = self.listen(**options)
        self.client.open_stream("subscribed").close()
        read_until_end(events)
        return events

    def wait_for_no_subscriptions(self):
        """Collect garbage first, since a reference cycle may keep an earlier listener alive."""
        gc.collect()
        wait_until(lambda: self.client.status()["subscriptions"] == 0)

    def get_stream_status(self, name):
        return next((s for s in self.client.status()["streams"] if s["stream"] == name), None)

    def decode(self, name, data, **options):
        """Send bytes as one stream, and return its events.

        Partials double the CPU time, so they are requested only with `partials=True`.
        """
        events = self.listen(name, partials=options.get("partials", False))
        with self.client.open_stream(name, **options) as sender:
            sender.write(data)
        return [event for event in read_until_end(events, sender.stream_id) if event.stream == name]


def read_until(events, condition):
    """Return the events up to and including the first that satisfies `condition`."""
    received = [next(events)]
    while not condition(received[-1]):
        received.append(next(events))
    return received


def read_until_word(events, word):
    return read_until(events, lambda event: word in getattr(event, "text", "").lower())


def read_until_end(events, stream_id=None):
    return read_until(
        events, lambda e: isinstance(e, EndEvent) and stream_id in (None, e.stream_id)
    )


def filter_finals(events):
    return [event for event in events if isinstance(event, FinalEvent)]


def get_final_texts(events):
    return [final.text for final in filter_finals(events) if final.text]


def normalize_text(text):
    """Return `text` in lower case without punctuation, which differ between models and passes."""
    return " ".join(re.findall(r"[\w']+", text.lower()))


def refresh_daemon(daemon):
    return daemon.client._request_when_ready(Refresh(), Refreshed)


def clear_stored_words(daemon):
    (daemon.directory / "state" / "words.json").unlink(missing_ok=True)
    refresh_daemon(daemon)


def send_utterance(sender, events, data):
    """Send `data` as one utterance on an open stream, and return its final."""
    sender.write(data)
    sender.flush()
    return read_until(events, lambda event: isinstance(event, FinalEvent))[-1]


def find_free_port():
    """Return a free loopback port whose successor is also free."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as first, contextlib.suppress(OSError):
            port = first.getsockname()[1]
            socket.create_server(("127.0.0.1", port + 1)).close()
            return port


@functools.cache
def get_shared_daemon():
    """Return the daemon that tests share, with raw inputs and TCP. Tests must restore its state."""
    keys = {name: zmq.curve_keypair() for name in ("daemon", "client")}
    tcp_port, raw_port, metrics_port = find_free_port(), find_free_port(), find_free_port()
    daemon = Daemon(
        config=f"""
        raw_inputs = [
            {{stream = "pipe", fifo = "in.fifo"}},
            {{stream = "plug", socket = "in.sock"}},
            {{stream = "phone", address = "127.0.0.1:{raw_port}", rate = 8000, encoding = "mulaw"}},
        ]
        limits = {{max_streams = 16, max_queued_s = 4, sender_timeout_s = 5}}
        metrics.address = "127.0.0.1:{metrics_port}"
        {NEVER_OVERLOADED}
        [tcp]
        address = "127.0.0.1:{tcp_port}"
        key_file = "daemon.key_secret"
        allowed_keys = ["{keys["client"][0].decode()}"]
        """
    )
    for name, (public, secret) in keys.items():
        certificate = f'curve\n public-key = "{public.decode()}"\n'
        (daemon.directory / f"{name}.key").write_text(certificate)
        certificate += f' secret-key = "{secret.decode()}"\n'
        (daemon.directory / f"{name}.key_secret").write_text(certificate)
    daemon.tcp_port, daemon.raw_port, daemon.metrics_port = tcp_port, raw_port, metrics_port
    atexit.register(daemon.close)
    return daemon.start()
