"""Admits a loopback TCP peer by its Unix user, on a port that has no token or key."""

import contextlib
import grp
import ipaddress
import os
import pwd
import socket
import time
from collections.abc import Callable

from kiku.daemon.config.settings import ANY_USER, SocketSettings
from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.daemon.ports.peer_uid import query_peer_uid

_LOG_INTERVAL_S = 60.0


class PeerAccess:
    """The user check of one port."""

    def __init__(self, port_name: str, get_settings: Callable[[], SocketSettings]) -> None:
        self.is_enabled = True
        """False while the port authenticates its clients by a token or key."""
        self._port_name = port_name
        self._get_settings = get_settings
        self._uid_by_descriptor: dict[int, int | None] = {}
        self._next_log_time_by_uid: dict[int | None, float] = {}

    def admit_peer(self, connection: socket.socket) -> bool:
        """Return whether the peer may use the port. Call `remove_peer` when it disconnects."""
        if not self.is_enabled:
            return True
        try:
            hosts = (connection.getsockname()[0], connection.getpeername()[0])
        except OSError:  # The peer has reset the connection.
            return False
        # A local client may bind any of the machine's addresses as its source, so check both ends.
        if not any(ipaddress.ip_address(host).is_loopback for host in hosts):
            return True
        uid = query_peer_uid(connection)
        if is_user_allowed(uid, self._get_settings()):
            self._uid_by_descriptor[connection.fileno()] = uid
            return True
        if uid is not None or not _is_at_eof(connection):  # A port probe is not worth a warning.
            self._log_rejection(uid)
        return False

    def remove_peer(self, descriptor: int) -> None:
        self._uid_by_descriptor.pop(descriptor, None)

    def list_revoked_peers(self) -> list[int]:
        """Return the descriptors of admitted peers whom the current settings would refuse."""
        settings = self._get_settings()
        peers = self._uid_by_descriptor.items()
        return [descriptor for descriptor, uid in peers if not is_user_allowed(uid, settings)]

    def _log_rejection(self, uid: int | None) -> None:
        if (now := time.monotonic()) < self._next_log_time_by_uid.get(uid, 0.0):
            return
        self._next_log_time_by_uid[uid] = now + _LOG_INTERVAL_S
        if uid is None:
            log.warning(
                "refused a loopback peer whose user the kernel does not report",
                port=self._port_name,
                remedy="keep the client's socket open until the daemon reads from it, use a token "
                f'or key, or admit every user with sockets.loopback_users = ["{ANY_USER}"]',
            )
            return
        user = str(uid)
        with contextlib.suppress(KeyError):
            user = pwd.getpwuid(uid).pw_name
        log.warning(
            "refused a loopback peer of another user",
            port=self._port_name,
            user=user,
            remedy=f'add "{user}" to sockets.loopback_users, and run `kiku reload`',
        )


def is_user_allowed(uid: int | None, settings: SocketSettings) -> bool:
    """True for the users who can open the local sockets, and for `settings.loopback_users`."""
    if ANY_USER in settings.loopback_users:
        return True
    if uid is None:
        return False
    if uid in (0, os.geteuid()) or uid in map(_resolve_uid, settings.loopback_users):
        return True
    if settings.group is None:
        return False
    try:
        user = pwd.getpwuid(uid)
        return grp.getgrnam(settings.group).gr_gid in os.getgrouplist(user.pw_name, user.pw_gid)
    except KeyError:
        return False


def check_loopback_users(settings: SocketSettings) -> None:
    """Raise StartError if `settings.loopback_users` names a user that does not exist."""
    for user in settings.loopback_users:
        if user != ANY_USER and _resolve_uid(user) is None:
            raise StartError(
                f"sockets.loopback_users: there is no user {user!r}; give a name or a numeric UID"
            )


def _resolve_uid(user: str) -> int | None:
    try:
        return int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
    except KeyError, ValueError:
        return None


def _is_at_eof(connection: socket.socket) -> bool:
    try:
        return not connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
