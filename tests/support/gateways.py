"""A daemon with its gateways enabled, and real clients for each."""

import contextlib
import json
import socket

from websockets.sync.client import connect
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.event import read_event, write_event

from support.daemons import NEVER_OVERLOADED, TIMEOUT_S, Daemon, find_free_port

EOF = '{"eof" : 1}'


def create_gateway_daemon(config="", **options):
    ports = {}
    for name in ("wyoming", "vosk", "web"):
        while (port := find_free_port()) in ports.values():
            pass
        ports[name] = port
    flags = [part for name, port in ports.items() for part in (f"--{name}", f"127.0.0.1:{port}")]
    daemon = Daemon(*flags, config=NEVER_OVERLOADED + config, **options)
    daemon.ports = ports
    return daemon


def split_chunks(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


class WyomingClient(contextlib.ExitStack):
    def __init__(self, daemon):
        super().__init__()
        address = ("127.0.0.1", daemon.ports["wyoming"])
        self.socket = self.enter_context(socket.create_connection(address, TIMEOUT_S))
        self._file = self.enter_context(self.socket.makefile("rwb"))

    def send_events(self, *events):
        for event in events:
            write_event(event.event(), self._file)

    def send_audio(self, data, rate=16000, width=2, channels=1):
        self.send_events(
            *(AudioChunk(rate, width, channels, chunk) for chunk in split_chunks(data, 2048))
        )

    def receive_event(self):
        return read_event(self._file)

    def read_until(self, event_type):
        """Return the events up to one of type `event_type`, or until the connection closes."""
        events = []
        while event := self.receive_event():
            events.append(event)
            if event.type == event_type:
                break
        return events

    def transcribe_audio(self, data, rate=16000, width=2, channels=1):
        self.send_events(AudioStart(rate, width, channels))
        self.send_audio(data, rate, width, channels)
        self.send_events(AudioStop())
        return self.read_until("transcript-stop")


def get_wyoming_texts(events, event_type):
    return [event.data["text"] for event in events if event.type == event_type]


def connect_websocket(daemon, gateway, path="", **options):
    address = f"ws://127.0.0.1:{daemon.ports[gateway]}{path}"
    return connect(address, open_timeout=TIMEOUT_S, ping_interval=None, proxy=None, **options)


def request_json(connection, message):
    connection.send(message)
    return json.loads(connection.recv(TIMEOUT_S))
