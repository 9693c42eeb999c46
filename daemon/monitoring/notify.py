"""Sends the daemon's state to systemd, as in sd_notify(3). Outside systemd it is a no-op."""

import os
import socket
import time


def notify_systemd(*assignments: str) -> bool:
    """Send assignments such as "READY=1" in one datagram. Return whether it was sent.

    Never blocks or raises: a supervisor failure must not stop recognition.
    """
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return False
    if address.startswith("@"):
        address = "\0" + address[1:]
    # A line break inside a status would start another assignment.
    message = "\n".join(" ".join(assignment.splitlines()) for assignment in assignments)
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify_socket:
            notify_socket.setblocking(False)
            notify_socket.sendto(message.encode(errors="replace"), address)
    except OSError:
        return False
    return True


def notify_reloading() -> bool:
    """Report the start of a reload. "READY=1" ends it."""
    return notify_systemd("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def get_watchdog_interval_s() -> float | None:
    """Return half of systemd's watchdog timeout, or None if this process has no watchdog."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    watched_pid = os.environ.get("WATCHDOG_PID") or str(os.getpid())
    if watched_pid != str(os.getpid()) or not timeout_us.isdecimal():
        return None
    return int(timeout_us) / 2e6 or None
