"""Runs HAProxy, NATS and daemons from the files in examples/fleet, on loopback addresses."""

import asyncio
import contextlib
import http.client
import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import nats
import zmq
from nats.js.errors import NotFoundError

from kiku.clients import Client
from support.daemons import NEVER_OVERLOADED, Daemon, find_free_port, wait_until
from support.programs import require_programs

EXAMPLE_DIRECTORY = Path(__file__).parents[2] / "examples" / "fleet"
PASSWORDS = {"KIKU_NATS_PASSWORD": "daemon-secret", "READER_NATS_PASSWORD": "reader-secret"}
BALANCER_HOST = "127.0.0.10"
HOSTS = {"a": "127.0.0.11", "b": "127.0.0.12"}
MAX_STREAMS = 2


def _find_program(name):
    """Debian puts servers in /usr/sbin, which is not on a user's path."""
    path = shutil.which(name) or f"/usr/sbin/{name}"
    require_programs(path)
    return path


def _is_listening(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


class Fleet:
    def __init__(self, directory, stack):
        self._directory, self._stack = directory, stack
        self.ports = {}
        for example_port in (7700, 10300, 2700, 9465, 4222):
            while (port := find_free_port()) - 1 in (
                used_ports := self.ports.values()
            ) or port in used_ports:
                pass
            self.ports |= {example_port: port, **({7701: port + 1} if example_port == 7700 else {})}
        self.nats_url = f"nats://{BALANCER_HOST}:{self.ports[4222]}"
        self._keys = {name: zmq.curve_keypair() for name in ("fleet", "client")}
        self.client = Client(
            f"{BALANCER_HOST}:{self.ports[7700]}",
            key_file=self._write_key(directory, "client"),
            server_key=self._keys["fleet"][0].decode(),
        )

    def start_nats(self, has_jetstream=True):
        text = self._read_example_config("nats-server.conf").replace(
            "/var/lib", str(self._directory)
        )
        config = self._directory / "nats.conf"
        config.write_text(text if has_jetstream else re.sub(r"jetstream \{[^}]*\}", "", text))
        self.nats = self._start_process(_find_program("nats-server"), "-c", config)
        wait_until(lambda: _is_listening(BALANCER_HOST, self.ports[4222]))

    def kill_nats(self):
        self.nats.kill()
        self.nats.wait()

    def start_haproxy(self):
        text = re.sub(r"(?m)^ +(log|user|group) .*\n", "", self._read_example_config("haproxy.cfg"))
        text = text.replace("maxconn 4000", f"maxconn 200\n stats socket {self._directory}/stats")
        (self._directory / "haproxy.cfg").write_text(text)
        self._start_process(_find_program("haproxy"), "-db", "-f", self._directory / "haproxy.cfg")
        wait_until(lambda: _is_listening(BALANCER_HOST, self.ports[7701]))

    def create_daemon(self, name):
        """Return a daemon that has not been started."""
        text = self._read_example_config("kiku.toml").replace(HOSTS["a"], HOSTS[name])
        text = text.replace('"a"', f'"{name}"').replace("/var/lib/kiku/", "")
        text = text.replace("max_streams = 64", f"max_streams = {MAX_STREAMS}")
        text = re.sub('"the 40 .*"', lambda _: f'"{self._keys["client"][0].decode()}"', text)
        daemon = Daemon(config=NEVER_OVERLOADED + text)
        self._stack.callback(daemon.close)
        self._write_key(daemon.directory, "fleet")
        (daemon.directory / "nats-password").write_text(PASSWORDS["KIKU_NATS_PASSWORD"] + "\n")
        return daemon

    def get_health(self, name, path="/health"):
        connection = http.client.HTTPConnection(HOSTS[name], self.ports[9465], timeout=60)
        with contextlib.closing(connection), contextlib.suppress(ConnectionError):
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode().strip()

    def list_healthy_daemons(self):
        """Return the names of the daemons that HAProxy considers healthy."""
        with socket.socket(socket.AF_UNIX) as stats:
            stats.connect(f"{self._directory}/stats")
            stats.sendall(b"show stat\n")
            rows = [line.split(",") for line in stats.makefile() if line.startswith("kiku,")]
        return {row[1] for row in rows if row[1] in HOSTS and row[17].startswith("UP")}

    def run_as_nats_user(self, user, action):
        """Return `await action(client)`, with a NATS client that is logged in as `user`."""

        async def run_action():
            password = PASSWORDS[f"{user.upper()}_NATS_PASSWORD"]
            async with await nats.connect(self.nats_url, user=user, password=password) as client:
                return await action(client)

        return asyncio.run(run_action())

    def read_stored_events(self, stream=None):
        """Return the events in JetStream, each with its `subject` and `id`."""

        async def read_messages(client):
            jetstream, events = client.jetstream(), []
            with contextlib.suppress(NotFoundError):
                while message := await jetstream.get_msg("KIKU", len(events) + 1):
                    extra = {"subject": message.subject, "id": message.headers["Nats-Msg-Id"]}
                    events.append(json.loads(message.data) | extra)
            return events

        return [
            event
            for event in self.run_as_nats_user("kiku", read_messages)
            if stream in (None, event["stream"])
        ]

    def _read_example_config(self, name):
        text = (EXAMPLE_DIRECTORY / name).read_text().replace("10.0.0.", "127.0.0.")
        ports = "|".join(map(str, self.ports))
        return re.sub(rf"\b({ports})\b", lambda match: str(self.ports[int(match[0])]), text)

    def _write_key(self, directory, name):
        public, secret = (key.decode() for key in self._keys[name])
        path = directory / f"{name}.key_secret"
        path.write_text(f'curve\n public-key = "{public}"\n secret-key = "{secret}"\n')
        return path

    def _start_process(self, *command):
        process = subprocess.Popen(command, env={**os.environ, **PASSWORDS})
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process
