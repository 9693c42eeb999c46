"""A private PulseAudio server, whose null sinks simulate microphones.

A program that runs with `server.env` sees this server's devices and no others. It reads no
sound configuration of the user or the system.
"""

import contextlib
import ctypes.util
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

SINK = "desk"
# Audio played into the sink can be captured as a PulseAudio source or as an ALSA device.
SOURCE = f"{SINK}.monitor"
ALSA_DEVICE = "Test_Microphone"
RATE = 48000

_ALSA_CONFIG = f"""
pcm.pulse {{ type pulse }}
pcm.default {{ type pulse }}
pcm.{ALSA_DEVICE} {{ type pulse; device "{SOURCE}" }}
"""


class PulseServer:
    def __init__(self, directory):
        self._directory = directory
        self._process = None
        self._modules = {}
        (directory / "alsa.conf").write_text(_ALSA_CONFIG)
        (directory / "client.conf").write_text("autospawn = no\nenable-shm = no\n")
        (directory / "daemon.conf").write_text("")
        self.env = {
            "ALSA_CONFIG_PATH": str(directory / "alsa.conf"),
            "PULSE_SERVER": f"unix:{directory}/socket",
            "PULSE_CLIENTCONFIG": str(directory / "client.conf"),
            "PULSE_COOKIE": str(directory / "cookie"),
            "PULSE_RUNTIME_PATH": str(directory),
            "PULSE_SOURCE": SOURCE,
            "JACK_DEFAULT_SERVER": directory.name,
            "JACK_NO_START_SERVER": "1",
        }

    def start(self):
        home = str(self._directory)
        self._process = subprocess.Popen(
            [
                *("pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"),
                *("--realtime=no", "--high-priority=no", "--disable-shm=yes"),
                f"--load=module-native-protocol-unix socket={home}/socket auth-anonymous=1",
            ],
            env={
                **self.env,
                "PATH": os.environ["PATH"],
                "HOME": home,
                "PULSE_CONFIG": f"{home}/daemon.conf",
                "PULSE_STATE_PATH": home,
                "DBUS_SESSION_BUS_ADDRESS": f"unix:path={home}/no-bus",
            },
            stderr=subprocess.DEVNULL,
        )
        deadline = time.monotonic() + 60
        while self._run_command("pactl", "info", check=False).returncode:
            assert self._process.poll() is None, "pulseaudio did not start"
            assert time.monotonic() < deadline, "pulseaudio does not answer"
            time.sleep(0.05)
        self.add_sink()

    def stop(self):
        self._process.kill()
        self._process.wait()

    def run_pactl(self, *arguments):
        return self._run_command("pactl", *arguments).stdout.decode()

    def add_sink(self, sink=SINK, rate=RATE):
        # Without norewinds, an idle null sink works in steps of two seconds.
        options = [f"sink_name={sink}", f"rate={rate}", "channels=2", "norewinds=1"]
        self._modules[sink] = self.run_pactl("load-module", "module-null-sink", *options).strip()

    def remove_sink(self, sink=SINK):
        self.run_pactl("unload-module", self._modules.pop(sink))

    def list_source_outputs(self):
        """Return a row per recording client, with its ID first and its sample format last."""
        return [
            row.split("\t")
            for row in self.run_pactl("list", "short", "source-outputs").splitlines()
        ]

    def play(self, samples, sink=SINK):
        """Play 16 kHz samples, of shape (n,) or (n, 2), and return when playback ends."""
        samples = np.asarray(samples, "<f4")
        self._run_command(
            *("pacat", f"--device={sink}", "--raw", "--format=float32le", "--rate=16000"),
            f"--channels={samples.ndim}",
            input=samples.tobytes(),
        )

    def _run_command(self, *command, check=True, input=b""):
        env = {**self.env, "PATH": os.environ["PATH"], "HOME": str(self._directory)}
        return subprocess.run(
            command, env=env, input=input, capture_output=True, check=check, timeout=120
        )


def _require_programs():
    missing = [name for name in ("pulseaudio", "pactl", "pacat") if not shutil.which(name)]
    if not ctypes.util.find_library("portaudio"):
        missing.append("libportaudio2")
    plugin = "alsa-lib/libasound_module_pcm_pulse.so"
    if not [*Path("/usr").glob(f"lib*/{plugin}"), *Path("/usr").glob(f"lib/*/{plugin}")]:
        missing.append("libasound2-plugins")
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")


@contextlib.contextmanager
def run_pulse_server():
    _require_programs()
    # Not under tmp_path, where a socket's path could grow too long.
    with tempfile.TemporaryDirectory(prefix="kiku-pulse-") as directory:
        server = PulseServer(Path(directory))
        try:
            server.start()
            yield server
        finally:
            server.stop()
