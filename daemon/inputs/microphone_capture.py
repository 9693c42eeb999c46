"""The subprocess that calls PortAudio.

PortAudio reads its list of devices once, can hang or abort on an unplugged device, and prints
to stderr. A new process for each attempt gets a current list, and isolates crashes.

    microphone_capture.py list
    microphone_capture.py record SECONDS DEVICE     (SECONDS may be inf, and DEVICE empty)

It writes msgpack pairs to stdout: ["devices", names], ["opened", [name, rate, channels]],
["audio", f32le bytes], ["overflow", seconds or nil] and ["error", line]. It imports nothing of
kiku, so that it starts fast and stays small.
"""

import math
import os
import queue
import re
import signal
import subprocess
import sys
import threading
import time
from typing import Any, NamedTuple, NoReturn

import msgpack

BLOCK_S = 0.02
BACKLOG_S = 30.0  # the audio buffered for a busy daemon
OPEN_TIMEOUT_S = 20
STALL_TIMEOUT_S = 5.0
SOURCE_POLL_INTERVAL_S = 2.0
LOSS_WINDOW_S = 2.0  # Delayed audio has arrived by then.
MIN_LOSS_S = 0.25  # Less could be jitter.
# ALSA's plug-ins claim 32 channels or more, whatever is behind them.
MAX_REAL_CHANNELS = 8
_PULSE_SOURCE = re.compile(r"^(\d+)\t(.+?)\t.*\t\S+ (\d+)ch (\d+)Hz", re.MULTILINE)


class CaptureError(Exception):
    pass


class Device(NamedTuple):
    name: str
    portaudio_index: int
    rate: int
    channels: int
    pulse_id: str | None = None


def load_portaudio() -> Any:
    try:
        import sounddevice
    except OSError as error:
        raise CaptureError(
            "the microphone needs the PortAudio library; install it, "
            "as in: sudo apt install libportaudio2"
        ) from error
    return sounddevice


def list_devices(portaudio: Any) -> list[Device]:
    devices = [
        Device(
            info["name"],
            info["index"],
            round(info["default_samplerate"]),
            info["max_input_channels"] if info["max_input_channels"] <= MAX_REAL_CHANNELS else 2,
        )
        for info in portaudio.query_devices()
        if info["max_input_channels"] > 0
    ]
    # To PortAudio, all the sources of PulseAudio or PipeWire are one device.
    for pulse_device in [device for device in devices if device.name == "pulse"]:
        devices += [
            Device(name, pulse_device.portaudio_index, int(rate), int(channels), pulse_id)
            for pulse_id, name, channels, rate in list_pulse_sources() or []
        ]
    return devices


def list_pulse_sources() -> list[tuple[str, str, str, str]] | None:
    """Return the id, name, channels and rate of each source, or None if pactl fails."""
    try:
        listing = subprocess.run(
            ["pactl", "list", "short", "sources"],
            capture_output=True,
            check=True,
            timeout=STALL_TIMEOUT_S,
            env={**os.environ, "LC_ALL": "C"},
        )
    except OSError, subprocess.SubprocessError:
        return None
    return _PULSE_SOURCE.findall(listing.stdout.decode(errors="replace"))


def select_device(devices: list[Device], name: str, default_index: int) -> Device:
    """Return the device called `name`, or else the only one whose name contains it."""
    if not devices:
        raise CaptureError(
            "there is no microphone; plug one in, and check that this user may use it (the "
            "audio group; PulseAudio and PipeWire need kiku service install --user)"
        )
    if not name:
        for device in devices:
            if device.portaudio_index == default_index:
                return device
        raise CaptureError(f"there is no default microphone; name one of: {_format_names(devices)}")
    matching = [device for device in devices if name.casefold() in device.name.casefold()]
    for device in matching:
        if device.name == name:
            return device
    # Prefer the sound server's source, which shares the hardware with other programs.
    # A monitor source captures a loudspeaker's output, and is seldom intended.
    inputs = [device for device in matching if not device.name.endswith(".monitor")]
    matching = [device for device in inputs if device.pulse_id] or inputs or matching
    if not matching:
        raise CaptureError(
            f"no microphone is named {name!r}; choose from: {_format_names(devices)}"
        )
    if len(matching) > 1:
        raise CaptureError(
            f"{name!r} fits several microphones; choose from: {_format_names(matching)}"
        )
    return matching[0]


def _format_names(devices: list[Device]) -> str:
    return ", ".join(repr(device.name) for device in devices)


class LossMeter:
    """Detects lost audio by the clock. A sound server drops it without notifying PortAudio."""

    def __init__(self) -> None:
        self._received_s = 0.0
        self._window_end = time.monotonic() + LOSS_WINDOW_S
        self._min_lag_s = self._previous_lag_s = math.inf

    def add_block(self, block_s: float) -> float | None:
        """Record a block, and return the duration of any newly detected loss."""
        now = time.monotonic()
        self._received_s += block_s
        lost_s = 0.0
        if now > self._window_end and self._min_lag_s < math.inf:
            lost_s = self._min_lag_s - self._previous_lag_s
            self._previous_lag_s, self._min_lag_s = self._min_lag_s, math.inf
            self._window_end = now + LOSS_WINDOW_S
        self._min_lag_s = min(self._min_lag_s, now - self._received_s)
        return lost_s if lost_s > MIN_LOSS_S else None


class Recorder:
    """Moves audio from PortAudio's thread, which must never block, to stdout, which may."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._dropped_frame_count = 0
        self._losses = LossMeter()

    def record_audio(self, portaudio: Any, duration_s: float) -> None:
        device = self._device
        if device.pulse_id:
            os.environ["PULSE_SOURCE"] = device.name
            threading.Thread(target=self._watch_source, daemon=True).start()
        try:
            self._stream = portaudio.RawInputStream(
                device=device.portaudio_index,
                samplerate=device.rate,
                channels=device.channels,
                dtype="float32",
                blocksize=round(device.rate * BLOCK_S),
                latency=5 * BLOCK_S,  # the size of the device's buffer, not a delay
                callback=self._on_block,
                finished_callback=lambda: self._messages.put(("error", "stopped")),
            )
            self._stream.start()
        except portaudio.PortAudioError as error:
            raise CaptureError(
                f"cannot open the microphone {device.name!r} ({error.args[0]}); "
                "check that no other program holds it"
            ) from error
        signal.alarm(0)
        send_message("opened", [device.name, device.rate, device.channels])
        while duration_s > 0:
            try:
                kind, content = self._messages.get(timeout=STALL_TIMEOUT_S)
            except queue.Empty:
                kind, content = "error", f"sent nothing for {STALL_TIMEOUT_S:.0f} s"
            if kind == "error":
                raise CaptureError(f"the microphone {device.name!r} {content}")
            send_message(kind, content)
            duration_s -= BLOCK_S if kind == "audio" else 0

    def _on_block(self, block: Any, frame_count: int, _times: Any, status: Any) -> None:
        if status.input_overflow:
            self._losses = LossMeter()  # PortAudio reports this overflow itself.
        elif lost_s := self._losses.add_block(frame_count / self._device.rate):
            self._messages.put(("overflow", lost_s))
        # Once it is full, half the backlog must clear: one gap is better than many small ones.
        if self._messages.qsize() * BLOCK_S >= BACKLOG_S / (2 if self._dropped_frame_count else 1):
            self._dropped_frame_count += frame_count
            return
        if self._dropped_frame_count or status.input_overflow:
            self._messages.put(("overflow", self._dropped_frame_count / self._device.rate or None))
            self._dropped_frame_count = 0
        self._messages.put(("audio", bytes(block)))

    def _watch_source(self) -> None:
        """Poll for the source's removal, at which the sound server silently substitutes another."""
        while True:
            time.sleep(SOURCE_POLL_INTERVAL_S)
            sources = list_pulse_sources()
            if sources is not None and self._device.pulse_id not in [row[0] for row in sources]:
                self._messages.put(("error", "was removed"))
                return


def send_message(kind: str, content: Any) -> None:
    sys.stdout.buffer.write(msgpack.packb([kind, content]))
    sys.stdout.buffer.flush()


def main(arguments: list[str]) -> NoReturn:
    # systemd signals all of a service's processes. This one ends when its reader does.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(OPEN_TIMEOUT_S)
    try:
        portaudio = load_portaudio()
        devices = list_devices(portaudio)
        if arguments[0] == "list":
            send_message("devices", [device.name for device in devices])
        else:
            recording = Recorder(select_device(devices, arguments[2], portaudio.default.device[0]))
            recording.record_audio(portaudio, float(arguments[1]))
    except CaptureError as error:
        send_message("error", str(error))
    except Exception as error:
        send_message("error", f"the sound system failed: {error!r}")
    finally:
        os._exit(0)  # Closing a dead device can hang.


if __name__ == "__main__":
    main(sys.argv[1:])
