"""Asks the kernel, through sock_diag(7), which user owns the client end of a local connection."""

import functools
import os
import re
import socket
import struct
import sys
from pathlib import Path

_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1
_LOOPBACK_INTERFACE_INDEX = 1
_ALL_STATES = 0xFFFFFFFF
_NO_COOKIE = b"\xff" * 8
_HEADER = struct.Struct("=IHH8x")
"""struct nlmsghdr: length, type and flags."""
_ENDPOINTS = struct.Struct("!HH16s16s")
"""The start of struct inet_diag_sockid: the source and destination ports, then addresses."""
_REQUEST = struct.Struct("=BB2xI36sI8s")
"""struct inet_diag_req_v2: family, protocol, states, endpoints, interface and cookie."""
_RESPONSE = struct.Struct("=xB62xII")
"""struct inet_diag_msg: state, UID and inode."""
_TCP_FIN_WAIT1, _TCP_LISTEN = 4, 10
_FIRST_KERNEL_WITH_ORPHAN_UID = (6, 17)
_MAX_SEGMENT_BYTES = 1024
_RECEIVE_BUFFER_BYTES = 1 << 17


def query_peer_uid(connection: socket.socket) -> int | None:
    """Return the UID that created the peer's socket, or None if the kernel does not report it."""
    if sys.platform != "linux":
        return None
    try:
        state, uid, inode = _query_peer_socket(connection)
        is_unmapped = uid == _read_unmapped_uid()
    except OSError:
        return None
    # Without an exact match, the kernel returns any listener on the peer's port.
    if state == _TCP_LISTEN or is_unmapped:
        return None
    # A closed socket has no inode, and its UID reads as 0 once the kernel has discarded it.
    if inode == 0 and uid == 0 and not (state == _TCP_FIN_WAIT1 and _reports_orphan_uid()):
        return None
    return uid


def throttle_until_accepted(listener: socket.socket) -> None:
    """Keep a client identifiable that writes and closes before `accept`, as `cat` does.

    The kernel discards a closed socket's UID when its last byte is acknowledged. A minimal receive
    window postpones that. On a kernel that discards it at `close`, small segments give the client a
    small send buffer, so that a long write blocks while the socket is still open.
    """
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    if not _reports_orphan_uid():
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _MAX_SEGMENT_BYTES)


def restore_receive_window(connection: socket.socket) -> None:
    """Undo the minimal window that `connection` has inherited from `throttle_until_accepted`."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    if sys.platform == "linux":
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, _RECEIVE_BUFFER_BYTES)


def _query_peer_socket(connection: socket.socket) -> tuple[int, int, int]:
    """Return the peer socket's TCP state, UID and inode."""
    family = connection.family
    peer_host, peer_port, *_ = connection.getpeername()
    local_host, local_port, *_ = connection.getsockname()
    hosts = (socket.inet_pton(family, host) for host in (peer_host, local_host))
    endpoints = _ENDPOINTS.pack(peer_port, local_port, *hosts)
    request = _REQUEST.pack(
        family, socket.IPPROTO_TCP, _ALL_STATES, endpoints, _LOOPBACK_INTERFACE_INDEX, _NO_COOKIE
    )
    header = _HEADER.pack(_HEADER.size + _REQUEST.size, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as netlink:
        netlink.send(header + request)
        response = netlink.recv(4096, socket.MSG_DONTWAIT)  # The kernel replies within `send`.
    if _HEADER.unpack_from(response)[1] != _SOCK_DIAG_BY_FAMILY:
        raise OSError("sock_diag found no socket")
    return _RESPONSE.unpack_from(response, _HEADER.size)


@functools.cache
def _reports_orphan_uid() -> bool:
    """Whether a closed socket with unacknowledged data keeps its UID. Older kernels report 0."""
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return version >= _FIRST_KERNEL_WITH_ORPHAN_UID


@functools.cache
def _read_unmapped_uid() -> int | None:
    """Return the UID that stands for every user outside our user namespace, if we are in one."""
    uid_map = Path("/proc/self/uid_map")
    if not uid_map.exists() or uid_map.read_text().split() == ["0", "0", str(2**32 - 1)]:
        return None
    return int(Path("/proc/sys/kernel/overflowuid").read_text())
