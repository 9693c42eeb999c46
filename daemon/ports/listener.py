"""A listening socket with a `ConnectionLimiter`, for use with any asyncio server."""

import asyncio
import os
import socket
from collections.abc import Callable
from typing import Any

from kiku.clients.addresses import Address
from kiku.daemon.config.settings import Settings
from kiku.daemon.errors import StartError
from kiku.daemon.ports.connection_limiter import ConnectionLimiter
from kiku.daemon.ports.descriptors import shut_down_socket
from kiku.daemon.ports.peer_access import PeerAccess
from kiku.daemon.ports.peer_uid import restore_receive_window, throttle_until_accepted

MIN_CONNECTION_LIMIT = 256


def get_connection_limit(settings: Settings) -> int:
    """Return the limit for a port whose clients open streams, of which those use at most half."""
    return max(MIN_CONNECTION_LIMIT, 2 * settings.limits.max_streams)


class Listener(socket.socket):
    """Counts connections from `accept`, which includes those that never reach a handler."""

    def __init__(
        self,
        name: str,
        bound_socket: socket.socket,
        get_limit: Callable[[], int],
        access: PeerAccess | None = None,
        *,
        is_http: bool = False,
    ) -> None:
        """`access` filters the peers. An HTTP client waits for a reply, so needs no throttling."""
        super().__init__(fileno=bound_socket.detach())
        self._limiter = ConnectionLimiter(name, get_limit)
        self._access = access
        self._is_throttled = access is not None and not is_http
        if self._is_throttled:
            throttle_until_accepted(self)
        self.setblocking(False)
        self.listen()

    def protect_connection(
        self,
        connection: asyncio.BaseTransport | socket.socket | None,
        is_busy: Callable[[], bool],
    ) -> None:
        """While `is_busy()` is true, `connection` is evicted last, however long it is idle."""
        if isinstance(connection, asyncio.BaseTransport):
            connection = connection.get_extra_info("socket")
        if connection is not None:
            self._limiter.protect_connection(connection.fileno(), is_busy)

    def listen(self, _backlog: int = 0, /) -> None:
        """Use the maximum backlog. With asyncio's 100, a burst's connections would wait 1 s."""
        super().listen(socket.SOMAXCONN)

    def accept(self) -> tuple[socket.socket, Any]:
        if self._limiter.is_evicting:
            raise BlockingIOError
        accepted, address = super().accept()
        if self._access and not self._access.admit_peer(accepted):
            accepted.close()
            raise BlockingIOError  # The caller accepts again while the backlog is not empty.
        if self._is_throttled:
            restore_receive_window(accepted)
        connection = _Connection(accepted, self._limiter, self._access)
        self._limiter.evict_connection()
        return connection, address

    def disconnect_all_peers(self) -> None:
        for descriptor in self._limiter.list_descriptors():
            shut_down_socket(descriptor)

    def disconnect_revoked_peers(self) -> None:
        for descriptor in self._access.list_revoked_peers() if self._access else ():
            shut_down_socket(descriptor)


class _Connection(socket.socket):
    def __init__(
        self, accepted: socket.socket, limiter: ConnectionLimiter, access: PeerAccess | None
    ) -> None:
        super().__init__(fileno=accepted.detach())
        self._limiter = limiter
        self._access = access
        limiter.add_connection(self.fileno())

    def recv(self, byte_count: int, flags: int = 0, /) -> bytes:
        if data := super().recv(byte_count, flags):
            self._limiter.record_activity(self.fileno())
        return data

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        if byte_count := super().recv_into(buffer, nbytes, flags):
            self._limiter.record_activity(self.fileno())
        return byte_count

    def close(self) -> None:
        self._limiter.remove_connection(self.fileno())
        if self._access:
            self._access.remove_peer(self.fileno())
        super().close()

    def __del__(self) -> None:
        self.close()


def listen_on_tcp(
    setting: str,
    address: Address,
    get_limit: Callable[[], int],
    access: PeerAccess | None,
    *,
    is_http: bool = False,
) -> Listener:
    """`setting` names the port in errors. Without `access`, anyone may connect."""
    family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
    try:
        bound_socket = socket.create_server(address, family=family)
    except OSError as error:
        error_number = error.errno or 0
        reason = os.strerror(error_number) if error_number > 0 else "there is no such host"
        raise StartError(f"{setting}: cannot listen on {address}: {reason}") from None
    # Connections inherit these. None of the protocols has a heartbeat to detect a dead peer.
    bound_socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    bound_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        bound_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
        bound_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)
    return Listener(setting, bound_socket, get_limit, access, is_http=is_http)
