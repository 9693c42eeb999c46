import contextlib
import re
import tempfile
import threading

import numpy as np
import pytest

from kiku.cli.subcommands import doctor
from support.pulse import SOURCE, run_pulse_server


@pytest.fixture(autouse=True)
def pulse(monkeypatch, tmp_path):
    """Yield a PulseAudio server, and isolate doctor from the user's configuration and daemon."""
    with run_pulse_server() as server, tempfile.TemporaryDirectory() as sockets:
        for name, value in {**server.env, "KIKU_RUNTIME_DIR": sockets}.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
        (tmp_path / "kiku").mkdir()
        (tmp_path / "kiku" / "kiku.toml").write_text('recognizer.profile = "fast"')
        monkeypatch.setattr(doctor, "LEVEL_MEASUREMENT_S", 1.0)
        yield server


@contextlib.contextmanager
def play_tone(pulse, amplitude):
    stop_event = threading.Event()

    def play_until_stopped():
        while not stop_event.is_set():
            pulse.play(amplitude * np.sin(np.arange(8000) * np.pi / 20))

    player = threading.Thread(target=play_until_stopped)
    player.start()
    try:
        yield
    finally:
        stop_event.set()
        player.join()


def test_healthy_machine_passes_with_a_warning_to_start_a_daemon(kiku, pulse, fast_recognizer):
    with play_tone(pulse, 0.1):
        status, out, _ = kiku("doctor", "--mic", SOURCE, "--profile", "fast")
    assert status == 0
    assert re.search(r"ok +models", out)
    assert re.search(r"warn +sockets .*`kiku serve`", out)
    assert re.search(r"ok +microphone +peak -(19|20) dBFS", out)


@pytest.mark.parametrize(("amplitude", "advice"), [(0.001, "raise its gain"), (1.5, "it clips")])
def test_low_or_clipping_level_gets_advice(amplitude, advice, kiku, pulse):
    with play_tone(pulse, amplitude):
        assert advice in kiku("doctor").out


def test_muted_microphone_fails_only_if_requested(kiku):
    assert kiku("doctor").status == 0
    status, out, _ = kiku("doctor", "--mic")
    assert status == 1
    assert re.search(r"FAIL +microphone .*unmute", out)


def test_all_failures_are_reported_in_one_run(kiku, tmp_path, monkeypatch):
    (tmp_path / "kiku" / "kiku.toml").write_text("[microphone]\nenable = true")
    monkeypatch.setenv("KIKU_CACHE_DIR", "/dev/null/models")
    monkeypatch.setenv("KIKU_RUNTIME_DIR", "/dev/null/sockets")
    status, out, _ = kiku("doctor", "--mic", "headset")
    assert status == 1
    for finding in (
        "FAIL +config .*line 2.*did you mean enabled",
        "warn +models .*kiku models pull",
        "FAIL +models .*KIKU_CACHE_DIR",
        "FAIL +sockets .*KIKU_RUNTIME_DIR",
        f"FAIL +microphone .*choose from.*{SOURCE}",
    ):
        assert re.search(finding, out)


def test_settings_that_prevent_startup_are_reported(kiku, tmp_path):
    (tmp_path / "kiku" / "kiku.toml").write_text(
        'sockets.group = "no-such-group"\ntcp.key_file = "absent"\njournal.path = "/dev/null/j"'
    )
    out = kiku("doctor", "--mic", "headset").out
    findings = re.findall(r"(\w+) +config +\S+ ([\w.]+):", out)
    assert findings == [
        ("FAIL", "sockets.group"),
        ("FAIL", "tcp.key_file"),
        ("warn", "journal.path"),
    ]
