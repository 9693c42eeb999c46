"""A real daemon process, and client helpers for the benchmarks that use one."""

import asyncio
import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import zmq
import zmq.asyncio

from benchmarks.processes import KIKU_COMMAND
from kiku.clients import AsyncClient, AsyncSender, Client, ClientError, EndEvent, Event, codec
from kiku.clients.messages import parse_event
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import read_set

CHUNK_S = 0.08
SENTINEL_STREAM = "last"
"""The name of an empty stream that signals subscribers to stop."""
# Load shedding would make a stream seem cheaper. Only the release reads skip_second_pass_lag_s.
NO_LOAD_SHEDDING = """
[overload]
thin_partials_lag_s = 3600
skip_second_pass_lag_s = 3600
refuse_streams_lag_s = 3600
"""
_SUBSCRIPTION_DELAY_S = 0.5


class RunningDaemon(NamedTuple):
    client: AsyncClient
    process: psutil.Process
    runtime_directory: str

    @property
    def memory_mb(self) -> float:
        return float(self.process.memory_info().rss) / 1e6

    @property
    def cpu_s(self) -> float:
        """Read the process's CPU clock, since ticks are too coarse for a silent stream."""
        return time.clock_gettime((~self.process.pid << 3) | 2)  # Linux's clock_getcpuclockid


@contextlib.contextmanager
def run_daemon(
    profile: str, settings: str = "", kiku_command: Sequence[str] = KIKU_COMMAND
) -> Iterator[RunningDaemon]:
    """Run a daemon with the TOML `settings`, and yield it once it is ready."""
    with tempfile.TemporaryDirectory(prefix="kiku-") as directory:
        (config := Path(directory, "kiku.toml")).write_text(f'log.level = "error"\n{settings}')
        command = [*kiku_command, "serve", "--profile", profile]
        env = {**os.environ, "KIKU_RUNTIME_DIR": directory, "KIKU_STATE_DIR": directory}
        with subprocess.Popen([*command, "--config", config], env=env) as process:
            try:
                while not _is_ready(Client(directory)):
                    if process.poll() is not None:
                        raise SystemExit("the daemon exited during start-up; see its error above")
                    time.sleep(0.1)
                yield RunningDaemon(AsyncClient(directory), psutil.Process(process.pid), directory)
            finally:
                process.terminate()


def _is_ready(client: Client) -> bool:
    try:
        return bool(client.status()["state"] == "ready")
    except ClientError:
        return False


def read_speech() -> Samples:
    """Return the `read` set joined, with 1 s of silence after each clip."""
    clips = read_set("read")
    return np.concatenate([np.pad(clip.samples, (0, SAMPLE_RATE)) for clip in clips])


def extract_excerpt(audio: Samples, index: int, seconds: float) -> Samples:
    """Return `seconds` of `audio` at an offset set by `index`, so that streams' pauses differ."""
    start = index * 372_341
    return audio.take(np.arange(start, start + round(seconds * SAMPLE_RATE)), mode="wrap")


async def send_recording(daemon: RunningDaemon, name: str, audio: Samples) -> None:
    async with await daemon.client.open_stream(name, encoding="f32le", live=False) as sender:
        await sender.write(audio)


async def collect_until_sentinel(events: AsyncGenerator[Event]) -> list[Event]:
    collected = []
    async with contextlib.aclosing(events):
        while (event := await anext(events)).stream != SENTINEL_STREAM:
            collected.append(event)
    return collected


@contextlib.asynccontextmanager
async def record_events(
    daemon: RunningDaemon, stream: str, event_types: Sequence[str]
) -> AsyncIterator[list[Event]]:
    """Subscribe only to `event_types` of `stream`. On exit, wait for the stream's end."""
    events: list[Event] = []

    async def receive_events(socket: zmq.asyncio.Socket) -> None:
        while not events or not isinstance(events[-1], EndEvent):
            _, payload = await socket.recv_multipart()
            if event := parse_event(codec.unpack_frame(payload)):
                events.append(event)

    with zmq.asyncio.Context.instance().socket(zmq.SUB) as socket:
        for event_type in (*event_types, "end"):
            socket.subscribe(f"{stream}/{event_type}")
        socket.connect(f"ipc://{daemon.runtime_directory}/events.sock")
        await asyncio.sleep(_SUBSCRIPTION_DELAY_S)  # ZeroMQ does not acknowledge a subscription.
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(receive_events(socket))
            yield events


async def send_in_real_time(
    sender: AsyncSender, audio: Samples, start_time: float, chunk_s: float
) -> None:
    """Send `audio` in real time, as a microphone started at the Unix time `start_time` would."""
    size = round(chunk_s * SAMPLE_RATE)
    async with sender:
        for start in range(0, len(audio), size):
            await asyncio.sleep(start_time + (start + size) / SAMPLE_RATE - time.time())
            await sender.write(audio[start : start + size])


def print_table(title: str, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (heading, ["---"] * len(heading), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
