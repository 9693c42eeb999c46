import os
import socket
import uuid

import pytest

from kiku.daemon.monitoring.notify import get_watchdog_interval_s, notify_reloading, notify_systemd


@pytest.fixture(params=["path", "abstract"])
def supervisor(request, tmp_path, monkeypatch):
    name = str(tmp_path / "n") if request.param == "path" else f"@kiku-{uuid.uuid4()}"
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(name if request.param == "path" else "\0" + name[1:])
        channel.settimeout(30)
        yield channel


def test_assignments_arrive_in_one_datagram(supervisor):
    assert notify_systemd("READY=1", "STATUS=ready")
    assert supervisor.recv(4096) == b"READY=1\nSTATUS=ready"


def test_a_line_break_in_a_status_starts_no_assignment(supervisor):
    notify_systemd("STATUS=loading\nREADY=1")
    assert supervisor.recv(4096) == b"STATUS=loading READY=1"


def test_reload_notification_includes_the_monotonic_time(supervisor):
    notify_reloading()
    assert supervisor.recv(4096).startswith(b"RELOADING=1\nMONOTONIC_USEC=")


def test_stalled_or_closed_supervisor_socket_does_not_block(supervisor):
    assert not all(notify_systemd("WATCHDOG=1") for _ in range(100_000))
    supervisor.close()
    assert not notify_systemd("WATCHDOG=1")


@pytest.mark.parametrize(
    ("limit", "is_watched", "interval_s"),
    [("60000000", True, 30), ("60000000", False, None), ("0", True, None), ("x", True, None)],
)
def test_watchdog_interval_is_half_of_the_timeout(limit, is_watched, interval_s, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", limit)
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() if is_watched else os.getppid()))
    assert get_watchdog_interval_s() == interval_s
