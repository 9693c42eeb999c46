"""The microphone as a source of 16 kHz audio that recovers from device failures."""

import asyncio
import contextlib
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from kiku.daemon.inputs import microphone_capture
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import PcmConverter, RawFormat
from kiku.dsp.resampling import SAMPLE_RATE, Samples

SILENT_DBFS = -120.0


@dataclass(frozen=True)
class MicrophoneTimeouts:
    """Lower values detect a failure or a recovery sooner; each retry starts a small process."""

    first_retry_s: float = 0.5
    max_retry_s: float = 4.0
    silence_s: float = 10.0  # A working microphone never sends digital silence for this long.
    overflow_report_s: float = 10.0


class Microphone:
    """`device` is a name, or a part of one; None is the system's default."""

    def __init__(self, device: str | None, *, timeouts: MicrophoneTimeouts | None = None) -> None:
        self._device = device
        self._timeouts = timeouts or MicrophoneTimeouts()
        self.paused = False
        self.is_lost = False

    def check_device(self) -> None:
        """Raise AudioError, with advice, unless the device can be opened now."""
        _run_capture_process(_build_record_command(self._device, 0))

    def pause_capture(self) -> None:
        """Discard the captured audio. The device stays open, so that resuming clips no word."""
        self.paused = True

    def resume_capture(self) -> None:
        self.paused = False

    async def run_capture(
        self,
        on_audio: Callable[[Samples], None],
        on_warning: Callable[[str], None],
        on_lost: Callable[[], None] = lambda: None,
    ) -> None:
        """Call `on_audio` until cancelled, reopening the device whenever it fails."""

        def deliver_audio(samples: Samples) -> None:
            if len(samples) and not self.paused:
                on_audio(samples)

        def report_overflow(message: str) -> None:
            if not self.paused:
                on_warning(message)

        overflows = _OverflowReporter(report_overflow, self._timeouts.overflow_report_s)
        retry_s = self._timeouts.first_retry_s
        while True:
            silence_monitor = _SilenceMonitor(self._device, self._timeouts.silence_s, on_warning)
            try:
                async with contextlib.aclosing(
                    _capture_audio(self._device, overflows.add_overflow)
                ) as blocks:
                    async for samples in blocks:
                        if self.is_lost:
                            on_warning("the microphone is back")
                            self.is_lost, retry_s = False, self._timeouts.first_retry_s
                        deliver_audio(samples)
                        overflows.report_if_due()
                        silence_monitor.check_samples(samples)
            except AudioError as error:
                if not self.is_lost:
                    on_warning(f"{error}; waiting for it to return")
                    on_lost()
                self.is_lost = True
            finally:
                await silence_monitor.close()
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, self._timeouts.max_retry_s)


class _OverflowReporter:
    """Reports the first overflow at once, and aggregates those in the next `interval_s`."""

    def __init__(self, on_warning: Callable[[str], None], interval_s: float) -> None:
        self._on_warning = on_warning
        self._interval_s = interval_s
        self._next_report_time = -math.inf
        self._gaps_s: list[float | None] = []

    def add_overflow(self, gap_s: float | None) -> None:
        self._gaps_s.append(gap_s)

    def report_if_due(self) -> None:
        if not self._gaps_s or time.monotonic() < self._next_report_time:
            return
        known_s = [gap_s for gap_s in self._gaps_s if gap_s is not None]
        amount = f"{sum(known_s):.1f} s of" if len(known_s) == len(self._gaps_s) else "some"
        times = f" {len(self._gaps_s)} times" if len(self._gaps_s) > 1 else ""
        self._on_warning(
            f"microphone overflow{times}: {amount} audio was lost; the machine is too busy"
        )
        self._gaps_s.clear()
        self._next_report_time = time.monotonic() + self._interval_s


class _SilenceMonitor:
    """Distinguishes a dead connection from a muted device: both send digital silence.

    Reopening could clip a word, so a second connection probes the device. The first is
    replaced only if the probe receives a signal that it does not.
    """

    def __init__(
        self, device: str | None, timeout_s: float, on_warning: Callable[[str], None]
    ) -> None:
        self._device = device
        self._timeout_s = timeout_s
        self._on_warning = on_warning
        self._silence_s = 0.0
        self._has_warned = False
        self._probe: asyncio.Task[None] | None = None
        self._probe_signal_s = math.inf  # on the clock of `_silence_s`

    def check_samples(self, samples: Samples) -> None:
        if not _is_digital_silence(samples):
            self._silence_s, self._probe_signal_s = 0.0, math.inf
            return
        self._silence_s += len(samples) / SAMPLE_RATE
        if self._silence_s > self._probe_signal_s + 1:  # The two are not synchronized.
            raise AudioError("the connection to the microphone went dead")
        if self._silence_s < self._timeout_s:
            return
        if not self._has_warned:  # Only once: some headsets are silent after every sentence.
            self._has_warned = True
            self._on_warning(
                f"the microphone has sent only silence for {self._timeout_s:g} s; "
                "check that it is plugged in and not muted"
            )
        if self._probe is None or self._probe.done():
            self._probe = asyncio.create_task(self._probe_device())

    async def close(self) -> None:
        if self._probe:
            self._probe.cancel()
            await asyncio.wait([self._probe])

    async def _probe_device(self) -> None:
        # A device that cannot be opened twice is held by the first connection, so that is alive.
        with contextlib.suppress(AudioError, TimeoutError):
            async with (
                asyncio.timeout(max(self._timeout_s, 5)),
                contextlib.aclosing(_capture_audio(self._device, lambda _: None)) as blocks,
            ):
                async for samples in blocks:
                    if self._silence_s < self._timeout_s:
                        return
                    if not _is_digital_silence(samples):
                        self._probe_signal_s = min(self._probe_signal_s, self._silence_s)
                        return
            return
        await asyncio.sleep(self._timeout_s / 10)


def _is_digital_silence(samples: Samples) -> bool:
    return not len(samples) or float(np.ptp(samples)) < 10 ** (SILENT_DBFS / 20)


def list_input_devices() -> list[str]:
    """Return the device names that `Microphone` accepts. Raises AudioError without PortAudio."""
    names: list[str] = dict(_run_capture_process(_build_command("list")))["devices"]
    return names


def measure_level(device: str | None, duration_s: float) -> float:
    """Record for `duration_s`, and return the peak in dBFS: `SILENT_DBFS` for digital silence."""
    messages = _run_capture_process(_build_record_command(device, duration_s))
    audio = b"".join(content for kind, content in messages if kind == "audio")
    peak = float(np.abs(np.frombuffer(audio, np.float32)).max(initial=0))
    return max(20 * math.log10(peak), SILENT_DBFS) if peak > 0 else SILENT_DBFS


async def _capture_audio(
    device: str | None, on_overflow: Callable[[float | None], None]
) -> AsyncGenerator[Samples]:
    """Yield the audio of one connection to `device`. It ends only with an AudioError."""
    try:
        process = await asyncio.create_subprocess_exec(
            *_build_record_command(device, math.inf),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the daemon.
        )
    except OSError as error:
        raise AudioError(f"cannot start to record from the microphone: {error}") from error
    assert process.stdout is not None
    messages = msgpack.Unpacker()
    try:
        while data := await process.stdout.read(65536):
            messages.feed(data)
            for kind, content in messages:
                if kind == "opened":
                    _, rate, channels = content
                    converter = PcmConverter(RawFormat(rate, channels, "f32le"))
                elif kind == "audio":
                    yield converter.convert_bytes(content)
                elif kind == "overflow":
                    on_overflow(content)
                else:
                    raise AudioError(content)
        raise _create_exit_error(await process.wait())
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)  # process.kill() races asyncio to reap it.
        await process.communicate()


def _run_capture_process(command: list[str]) -> list[tuple[str, Any]]:
    process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if process.returncode:
        raise _create_exit_error(process.returncode)
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    unpacker.feed(process.stdout)
    messages = [(kind, content) for kind, content in unpacker]
    for kind, content in messages:
        if kind == "error":
            raise AudioError(content)
    return messages


def _create_exit_error(returncode: int) -> AudioError:
    if returncode == -signal.SIGALRM:
        return AudioError("the sound system does not answer, so the microphone cannot be opened")
    return AudioError(f"recording from the microphone ended with status {returncode}")


def _build_record_command(device: str | None, duration_s: float) -> list[str]:
    return _build_command("record", str(duration_s), device or "")


def _build_command(*arguments: str) -> list[str]:
    # -P keeps modules in the script's directory from shadowing others of the same name.
    return [sys.executable, "-P", microphone_capture.__file__, *arguments]
