"""The microphone, through real PortAudio, on the null sinks of a private PulseAudio server."""

import asyncio
import contextlib
import os
import signal

import numpy as np
import psutil
import pytest

from kiku.daemon.inputs import microphone_capture
from kiku.daemon.inputs.microphone import Microphone, MicrophoneTimeouts, list_input_devices
from kiku.daemon.inputs.microphone_capture import CaptureError, Device, select_device
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.errors import AudioError
from support.pulse import ALSA_DEVICE, RATE, SOURCE, run_pulse_server
from support.recordings import find_max_correlation


@pytest.fixture
def pulse(monkeypatch):
    with run_pulse_server() as server:
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture(scope="module")
def speech(sample):
    return read_audio(sample)[8000:20000]


async def wait_until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.05)


class Capture:
    def __init__(self, pulse, device, **timeouts):
        self.microphone = Microphone(
            device, timeouts=MicrophoneTimeouts(first_retry_s=0.1, **timeouts)
        )
        self.blocks, self.warnings = [], []
        self._pulse = pulse

    async def wait_for_warning(self, words):
        await wait_until(lambda: any(words in warning for warning in self.warnings))

    async def captures_speech(self, speech, played=None):
        """Whether `speech` is captured within three tries. A loaded sound server drops audio."""
        for _ in range(3):
            self.blocks.clear()
            await wait_until(lambda: self.blocks)
            await asyncio.to_thread(self._pulse.play, speech if played is None else played)
            min_sample_count = sum(map(len, self.blocks)) + 8000
            await wait_until(
                lambda min_sample_count=min_sample_count: (
                    sum(map(len, self.blocks)) > min_sample_count
                )
            )
            if find_max_correlation(np.concatenate(self.blocks), speech)[0] > 0.9:
                return True
        return False


@contextlib.asynccontextmanager
async def start_capture(pulse, device, **timeouts):
    session = Capture(pulse, device, **timeouts)
    task = asyncio.create_task(
        session.microphone.run_capture(session.blocks.append, session.warnings.append)
    )
    try:
        yield session
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
    assert not list_capture_processes()


def list_capture_processes():
    found = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if microphone_capture.__file__ in child.cmdline():
                found.append(child)
    return found


@pytest.mark.parametrize("device", [None, "test_micro"])
async def test_speech_is_captured_from_the_default_device_and_by_a_substring(device, pulse, speech):
    async with start_capture(pulse, device) as session:
        assert await session.captures_speech(speech)


async def test_source_is_opened_at_its_native_rate_and_downmixed(pulse, speech):
    async with start_capture(pulse, SOURCE) as session:
        assert await session.captures_speech(speech, played=np.stack([speech, -speech], axis=1))
        assert pulse.list_source_outputs()[0][-1].endswith(f"2ch {RATE}Hz")


def test_an_unknown_name_gets_the_list_of_devices(pulse):
    assert {SOURCE, ALSA_DEVICE} <= set(list_input_devices())
    with pytest.raises(AudioError, match=f"no microphone is named 'headset'.*{ALSA_DEVICE}"):
        Microphone("headset").check_device()


def test_name_must_match_exactly_one_device():
    names = ["USB", "USB left", "USB right", "left.monitor"]
    devices = [Device(name, index, 48000, 1) for index, name in enumerate(names)]
    assert select_device(devices, "USB", 0).name == "USB"
    assert select_device(devices, "LEFT", 0).name == "USB left"
    with pytest.raises(CaptureError, match="fits several"):
        select_device(devices, "usb ", 0)


async def test_capture_survives_a_sound_server_restart(pulse, speech):
    async with start_capture(pulse, None) as session:
        await wait_until(lambda: session.blocks)
        pulse.stop()
        await session.wait_for_warning("waiting for it to return")
        await asyncio.to_thread(pulse.start)
        await session.wait_for_warning("is back")
        assert await session.captures_speech(speech)


async def test_a_connection_that_goes_dead_is_replaced(pulse, speech):
    async with start_capture(pulse, SOURCE, silence_s=0.5) as session:
        await wait_until(lambda: session.blocks)
        pulse.run_pactl("set-source-output-mute", pulse.list_source_outputs()[0][0], "1")
        await session.wait_for_warning("only silence")
        hiss = np.random.default_rng(0).normal(0, 0.01, 16000)
        async with asyncio.timeout(60):
            while not any("went dead" in warning for warning in session.warnings):
                await asyncio.to_thread(pulse.play, hiss)
        await session.wait_for_warning("is back")
        assert await session.captures_speech(speech)


async def test_an_overflow_is_reported(pulse):
    pulse.add_sink("wide", rate=384000)  # fills the server's buffer of 4 MiB in 1.4 s
    async with start_capture(pulse, "wide") as session:
        await wait_until(lambda: session.blocks)
        (capture,) = list_capture_processes()
        os.kill(capture.pid, signal.SIGSTOP)
        await asyncio.sleep(3)
        os.kill(capture.pid, signal.SIGCONT)
        await session.wait_for_warning("audio was lost")
