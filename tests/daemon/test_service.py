import contextlib
import resource
import signal
import socket
import time
from pathlib import Path

import pytest

from kiku.clients import ClientError
from support.daemons import (
    NEVER_OVERLOADED,
    TIMEOUT_S,
    Daemon,
    filter_finals,
    read_until,
    read_until_end,
    read_until_word,
    wait_until,
)
from support.faulty_daemon import FAULTY_KIKU
from support.programs import require_programs


class NotifySocket:
    """A datagram socket that receives sd_notify messages in place of systemd."""

    def __init__(self, name):
        self.env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "1000000"}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(f"\0{name}")

    def read_until(self, assignment):
        self.socket.settimeout(TIMEOUT_S)
        received = ""
        while assignment not in received:
            received += self.socket.recv(4096).decode() + "\n"
        return received

    def read_pending(self):
        self.socket.setblocking(False)
        received = ""
        with contextlib.suppress(BlockingIOError):
            while True:
                received += self.socket.recv(4096).decode() + "\n"
        return received


def test_systemd_is_notified_of_start_progress_reload_and_stop(tmp_path, speech):
    systemd = NotifySocket(f"kiku-{hash(tmp_path)}")
    config = NEVER_OVERLOADED + "limits.shutdown_timeout_s = 2"
    daemon = Daemon(config=config, program=FAULTY_KIKU, env=systemd.env)
    with contextlib.closing(daemon), systemd.socket:
        with daemon.block_stage("loading"):
            daemon.start(wait=False)
            for _ in range(2):
                assert "READY" not in systemd.read_until("EXTEND_TIMEOUT_USEC")
            status = daemon.run_command("status")
            assert (status.returncode, "starting" in status.stdout) == (1, True)
        systemd.read_until("READY=1")
        assert daemon.is_ready()
        systemd.read_until("WATCHDOG=1")

        events = daemon.listen("talk")
        sender = daemon.client.open_stream("talk")
        with daemon.block_stage("steps"):
            sender.write(speech.fox[:32000])
            wait_until(lambda: "stuck" in daemon.log)
            systemd.read_pending()
            error_count = daemon.log.count("stuck")
            wait_until(lambda: daemon.log.count("stuck") > error_count + 1)
            assert not systemd.read_pending()
        systemd.read_until("WATCHDOG=1")

        daemon.process.send_signal(signal.SIGHUP)
        assert "RELOADING=1" in systemd.read_until("READY=1")

        # Even if the decoder hangs, the daemon closes each utterance and stops.
        sender.write(speech.fox[32000:])
        read_until_word(events, "fox")
        with daemon.block_stage("finals"):
            systemd.read_pending()
            daemon.process.terminate()
            systemd.read_until("STOPPING=1")
            assert daemon.process.wait(TIMEOUT_S) == 0
        *_, warning, final, end = (e for e in read_until_end(events) if e.type != "speech_end")
        assert (warning.code, final.type, end.reason) == ("audio_dropped", "final", "shutdown")
        assert "fox" in final.text
        assert "limits.shutdown_timeout_s (2 s)" in warning.message


def test_slow_shutdown_extends_the_stop_timeout_and_drops_no_audio(tmp_path, speech):
    systemd = NotifySocket(f"kiku-{hash(tmp_path)}")
    env = {"NOTIFY_SOCKET": systemd.env["NOTIFY_SOCKET"]}
    with systemd.socket, Daemon(program=FAULTY_KIKU, env=env) as daemon:
        events = daemon.subscribe(partials=False)
        with daemon.block_stage("steps"):
            sender = daemon.client.open_stream("talk", live=True)
            sender.write(speech.fox)
            wait_until(lambda: daemon.get_stream_status("talk")["queued_s"] > 3)
            systemd.read_pending()
            daemon.process.terminate()
            systemd.read_until("STOPPING=1")
            for _ in range(5):  # 8 s
                systemd.read_until("EXTEND_TIMEOUT_USEC")
        received = read_until_end(events)
        assert daemon.process.wait(TIMEOUT_S) == 0
        assert not [event for event in received if event.type == "warning"]
        assert "over the lazy dog" in filter_finals(received)[0].text
        with pytest.raises(ClientError, match="stopping"):
            sender.close()


def test_reload_drops_no_stream_and_sigterm_gives_every_open_utterance_its_final(speech):
    with Daemon() as daemon:
        events = daemon.listen()
        first = daemon.client.open_stream("first")
        first.write(speech.fox[:50_000])

        daemon.config_path.write_text("[limits]\nmax_streems = 2")
        daemon.process.send_signal(signal.SIGHUP)
        assert read_until(events, lambda event: event.type == "warning")[-1].code == "reload_failed"
        wait_until(lambda: "line 2" in daemon.log)

        (daemon.directory / "fillers.txt").write_text("quick\n")
        daemon.config_path.write_text(
            'recognizer.fillers = "fillers.txt"\nlimits = {max_streams = 2, workers = 9}\n'
            'log = {format = "json", transcripts = true}'
        )
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: '"event": "reloaded"' in daemon.log)
        assert "need a restart" in daemon.log
        assert daemon.client.status()["max_streams"] == 2

        first.write(speech.fox[50_000:])
        second = daemon.client.open_stream("second")
        second.write(speech.fox)
        for name in ("first", "second"):
            wait_until(lambda name=name: daemon.get_stream_status(name)["audio_time"] > 2.8)
        assert daemon.stop() == 0
        received = read_until_end(events) + read_until_end(events)
        finals_by_stream = {final.stream: final for final in filter_finals(received)}
        assert "quick brown fox" in finals_by_stream["first"].text
        assert "quick" not in finals_by_stream["second"].text
        assert [event.reason for event in received if event.type == "end"] == ["shutdown"] * 2
        assert "brown fox" in daemon.log
        assert not list(daemon.runtime_dir.glob("*.sock"))
        with pytest.raises(ClientError, match="stopping"):
            first.close()


def test_more_connections_than_the_soft_limit_do_not_abort_the_daemon():
    require_programs("prlimit")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    program = ["prlimit", f"--nofile=64:{hard}", *FAULTY_KIKU]
    with contextlib.closing(Daemon(program=program)) as daemon, contextlib.ExitStack() as stack:
        stack.enter_context(daemon.block_stage("loading"))
        daemon.start(wait=False)
        wait_until((daemon.runtime_dir / "control.sock").exists)
        for _ in range(80):
            peer = stack.enter_context(socket.socket(socket.AF_UNIX))
            peer.connect(str(daemon.runtime_dir / "events.sock"))
            assert peer.recv(1)  # ZeroMQ sends a greeting on each accepted connection.
        assert daemon.client.status()["state"] == "starting"


def test_second_daemon_refuses_to_start_and_replaces_no_socket(daemon):
    second = daemon.run_command("serve", "--profile", "fast")
    assert second.returncode == 1
    assert "already running" in second.stderr

    lock = daemon.runtime_dir / "daemon.lock"
    moved = lock.rename(daemon.directory / lock.name)  # as if a cleaner of /tmp had deleted it
    try:
        assert "is listening on" in daemon.run_command("serve", "--profile", "fast").stderr
    finally:
        moved.replace(lock)
    assert daemon.client.status()["pid"] == daemon.process.pid


def wait_until_loaded(daemon, library):
    maps = Path(f"/proc/{daemon.process.pid}/maps")
    while library not in maps.read_text():
        assert daemon.process.poll() is None, daemon.log
        time.sleep(0.002)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("library", ["numpy", "zmq", "llvmlite"])
def test_at_any_stage_of_start_up_sighup_is_harmless_and_a_stop_is_clean(library, stop):
    with contextlib.closing(Daemon().start(wait=False)) as daemon:
        wait_until_loaded(daemon, library)
        daemon.process.send_signal(signal.SIGHUP)
        assert daemon.stop(stop) == 0 and "Traceback" not in daemon.log
        assert not list(daemon.runtime_dir.glob("*.sock"))
