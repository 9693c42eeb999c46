"""Finds a running daemon, and connects ZeroMQ sockets to it."""

import asyncio
import contextlib
import logging
import os
import time
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.asyncio

from kiku.clients import keys, runtime_dir
from kiku.clients.addresses import Address
from kiku.clients.errors import ClientError

STARTUP_TIMEOUT_S = 8.0
"""The time within which a daemon that starts together with its client binds its sockets."""
_WARNING_DELAY_S = 1.0
_RETRY_INTERVAL_S = 0.1
_TCP_TIMEOUT_S = 5.0

log = logging.getLogger("kiku")


@dataclass(frozen=True)
class CurveKeys:
    public: bytes
    secret: bytes
    server: bytes


@dataclass(frozen=True)
class Location:
    """A runtime directory, or the TCP address of a control socket."""

    address: Path | Address
    curve: CurveKeys | None = None

    def create_socket(self, socket_type: int) -> zmq.asyncio.Socket:
        socket = zmq.asyncio.Context.instance().socket(socket_type)
        socket.linger = 0
        if isinstance(self.address, Address):
            socket.ipv6 = self.address.is_ipv6
            socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
        if self.curve:
            socket.curve_publickey, socket.curve_secretkey = self.curve.public, self.curve.secret
            socket.curve_serverkey = self.curve.server
        return socket

    @property
    def control_endpoint(self) -> str:
        if isinstance(self.address, Address):
            return f"tcp://{self.address}"
        return f"ipc://{self.address / runtime_dir.CONTROL_SOCKET}"

    @property
    def events_endpoint(self) -> str:
        if isinstance(self.address, Address):
            return f"tcp://{self.address.event_address}"
        return f"ipc://{self.address / runtime_dir.EVENTS_SOCKET}"

    async def probe_sockets(self) -> None:
        """Raise OSError unless both sockets accept a connection. ZeroMQ would retry silently."""
        if isinstance(self.address, Address):
            for address in (self.address, self.address.event_address):
                # A reset implies an accept, as by a load balancer with no backend for this port.
                with contextlib.suppress(ConnectionResetError, BrokenPipeError):
                    async with asyncio.timeout(_TCP_TIMEOUT_S):
                        (await asyncio.open_connection(*address))[1].close()
        else:
            for name in (runtime_dir.CONTROL_SOCKET, runtime_dir.EVENTS_SOCKET):
                (await asyncio.open_unix_connection(self.address / name))[1].close()


class Locator:
    """Discovers a daemon among the candidate addresses."""

    def __init__(
        self,
        address: str | os.PathLike[str] | None,
        key_file: str | os.PathLike[str] | None,
        server_key: str | os.PathLike[str] | None,
    ) -> None:
        try:
            candidates = _list_candidate_addresses(address)
            curve = _read_keys(key_file, server_key)
        except ValueError as error:
            raise ClientError(str(error), code="bad_address") from None
        if curve and not isinstance(candidates[0], Address):
            raise ClientError("keys are for TCP; give the daemon's HOST:PORT", code="bad_address")
        self._locations = [Location(candidate, curve) for candidate in candidates]

    async def find_daemon(self, *, timeout_s: float = 0.0) -> Location:
        """Return the first reachable location. Raise ClientError if none is within `timeout_s`."""
        start_time = time.monotonic()
        has_warned = False
        while not (location := await self._find_reachable()):
            elapsed_s = time.monotonic() - start_time
            if elapsed_s >= timeout_s:
                candidates = " or ".join(str(each.address) for each in self._locations)
                raise ClientError(
                    f"no daemon is running at {candidates}; start one with `kiku serve`",
                    code="no_daemon",
                )
            if elapsed_s >= _WARNING_DELAY_S and not has_warned:
                log.warning("waiting for a daemon to start")
                has_warned = True
            await asyncio.sleep(_RETRY_INTERVAL_S)
        return location

    async def _find_reachable(self) -> Location | None:
        denied_location = None
        for location in self._locations:
            try:
                await location.probe_sockets()
            except PermissionError:
                denied_location = location
            except OSError:
                continue
            else:
                return location
        if denied_location:
            raise ClientError(
                f"permission denied for the daemon at {denied_location.address}; "
                "join the group that its sockets.group names, and log in again",
                code="denied",
            )
        return None


def _list_candidate_addresses(address: str | os.PathLike[str] | None) -> list[Path] | list[Address]:
    if isinstance(address, str) and "/" not in address.removeprefix("tcp://"):
        return [Address.parse(address)]
    directories = runtime_dir.get_search_path() if address is None else [Path(address).absolute()]
    for directory in directories:
        runtime_dir.check_socket_path(directory / runtime_dir.CONTROL_SOCKET)
    return directories


def _read_keys(
    key_file: str | os.PathLike[str] | None, server_key: str | os.PathLike[str] | None
) -> CurveKeys | None:
    if key_file is None and server_key is None:
        return None
    if key_file is None or server_key is None:
        raise ValueError("CURVE needs both the client's key file and the daemon's public key")
    server = keys.read_public_key(os.fspath(server_key))
    return CurveKeys(*keys.read_key_pair(Path(key_file)), server)
