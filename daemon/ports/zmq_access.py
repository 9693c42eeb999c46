"""Authenticates the TCP peers of a ZeroMQ socket: by CURVE key, or else by Unix user."""

import contextlib
import socket
from collections.abc import Callable, Iterable
from typing import NamedTuple

import zmq
from zmq.utils import z85

from kiku.daemon.config.settings import Settings
from kiku.daemon.logs import log
from kiku.daemon.ports.descriptors import borrow_socket
from kiku.daemon.ports.peer_access import PeerAccess

ZapReply = Callable[[bool, bytes], None]
"""Takes whether the handshake may complete, and the User-Id for the connection's messages."""


class _PendingHandshake(NamedTuple):
    reply: ZapReply
    awaited_descriptors: set[int]


class ZmqAccess:
    """A ZAP request does not identify its connection, and the socket's monitor cannot refuse one.

    So a refused peer is shut down when the monitor reports it, and no handshake is approved until
    the peers refused before its request have disconnected. A refused peer's never completes.
    """

    def __init__(self, port: int, get_settings: Callable[[], Settings]) -> None:
        self._port = port
        self._get_settings = get_settings
        self._uses_curve = get_settings().tcp.key_file is not None
        self._allowed_keys = set(get_settings().tcp.allowed_keys)
        self._users = PeerAccess("tcp.address", lambda: get_settings().sockets)
        self._users.is_enabled = not self._uses_curve
        self._key_by_descriptor: dict[int, str | None] = {}
        """Every admitted connection. Its key is None until its first message."""
        self._refused_descriptors: set[int] = set()
        self._pending_handshakes: list[_PendingHandshake] = []

    def add_peer(self, descriptor: int) -> None:
        with contextlib.suppress(OSError), borrow_socket(descriptor) as connection:
            if self._is_on_port(connection) and self._users.admit_peer(connection):
                self._key_by_descriptor[descriptor] = None
                return
        self._refused_descriptors.add(descriptor)
        self._disconnect_peers([descriptor])

    def remove_peer(self, descriptor: int) -> None:
        self._users.remove_peer(descriptor)
        self._key_by_descriptor.pop(descriptor, None)
        self._refused_descriptors.discard(descriptor)
        self._approve_handshakes()

    def authenticate_handshake(self, credentials: list[bytes], host: str, reply: ZapReply) -> None:
        """The monitor's events must have been read first."""
        if not self._uses_curve:
            self._pending_handshakes.append(_PendingHandshake(reply, {*self._refused_descriptors}))
            self._approve_handshakes()
            return
        key = z85.encode(credentials[0])
        if not (is_allowed := key.decode() in self._allowed_keys):
            log.warning("refused an unknown key", key=key.decode(), address=host)
        reply(is_allowed, key)

    def record_key(self, descriptor: int, frame: zmq.Frame) -> None:
        """Associate the connection with the key that `authenticate_handshake` gave as User-Id."""
        if self._uses_curve and descriptor in self._key_by_descriptor:
            with contextlib.suppress(zmq.ZMQError):  # from a local peer that had this descriptor
                key = self._key_by_descriptor[descriptor] = str(frame.get("User-Id"))
                if key not in self._allowed_keys:
                    self._disconnect_peers([descriptor])

    def apply_settings(self) -> None:
        """Adopt the current keys and users, and disconnect the peers that they exclude."""
        old_keys = self._allowed_keys
        self._allowed_keys = set(self._get_settings().tcp.allowed_keys)
        if revoked_keys := old_keys - self._allowed_keys:
            # A peer whose key is still unknown may hold a revoked one. If not, it reconnects.
            self._disconnect_peers(
                descriptor
                for descriptor, key in self._key_by_descriptor.items()
                if key is None or key in revoked_keys
            )
        self._disconnect_peers(self._users.list_revoked_peers())

    def _approve_handshakes(self) -> None:
        pending, self._pending_handshakes = self._pending_handshakes, []
        for handshake in pending:
            handshake.awaited_descriptors.intersection_update(self._refused_descriptors)
            if handshake.awaited_descriptors:
                self._pending_handshakes.append(handshake)
            else:
                handshake.reply(True, b"")

    def _disconnect_peers(self, descriptors: Iterable[int]) -> None:
        for descriptor in descriptors:
            with contextlib.suppress(OSError), borrow_socket(descriptor) as connection:
                if self._is_on_port(connection):
                    connection.shutdown(socket.SHUT_RDWR)

    def _is_on_port(self, connection: socket.socket) -> bool:
        """ZeroMQ's thread may have closed the descriptor, and the process reused it."""
        is_tcp = connection.family in (socket.AF_INET, socket.AF_INET6)
        return is_tcp and connection.getsockname()[1] == self._port
