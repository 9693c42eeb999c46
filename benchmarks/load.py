"""The daemon under many streams and many subscribers, and the CPU cost of a silent stream."""

import argparse
import asyncio
import logging
import time

import numpy as np

from benchmarks.daemon_process import (
    CHUNK_S,
    SENTINEL_STREAM,
    RunningDaemon,
    collect_until_sentinel,
    extract_excerpt,
    print_table,
    read_speech,
    run_daemon,
    send_in_real_time,
    send_recording,
)
from kiku.clients import Event, FinalEvent
from kiku.decoder.options import DEFAULT_PROFILE, PROFILES
from kiku.dsp.resampling import SAMPLE_RATE, Samples

PARTS = ("churn", "subscribers", "silence")
CONCURRENT_STREAMS = 50
REPORT_EVERY = 250
MEMORY_RELEASE_S = 8.0
"""The daemon releases memory a few seconds after the streams end."""


async def report_churn(daemon: RunningDaemon, audio: Samples, stream_count: int) -> None:
    """Open streams of 0.5 s of speech, and drop each connection without a `close`."""

    async def drop_stream(index: int) -> None:
        sender = await daemon.client.open_stream(f"s{index}", encoding="f32le", live=False)
        await sender.write(extract_excerpt(audio, index, 0.5))
        await asyncio.sleep(0.1)
        sender._connection_task.cancel()

    def sample_resources() -> tuple[object, ...]:
        return f"{daemon.memory_mb:.0f}", daemon.process.num_fds(), daemon.process.num_threads()

    rows = [(0, *sample_resources())]
    for first in range(0, stream_count, CONCURRENT_STREAMS):
        done_count = min(first + CONCURRENT_STREAMS, stream_count)
        await asyncio.gather(*map(drop_stream, range(first, done_count)))
        while (await daemon.client.status())["streams"]:
            await asyncio.sleep(0.2)
        if first == 0 or done_count % REPORT_EVERY == 0 or done_count == stream_count:
            await asyncio.sleep(MEMORY_RELEASE_S)
            rows.append((done_count, *sample_resources()))
    heading = ("Streams", "Memory, MB", "Descriptors", "Threads")
    print_table(f"Streams opened and dropped, {CONCURRENT_STREAMS} at a time", heading, rows)


async def report_subscribers(
    daemon: RunningDaemon, audio: Samples, subscriber_count: int, empty_count: int
) -> None:
    """Send `empty_count` empty streams with long names first, to overflow a stalled subscriber."""
    stalled, *others = (daemon.client.listen() for _ in range(subscriber_count))
    listening = [asyncio.create_task(collect_until_sentinel(events)) for events in others]
    await send_recording(daemon, "first", audio[:0])
    await anext(stalled)
    for _ in range(empty_count):
        await send_recording(daemon, "x" * 255, audio[:0])
    await asyncio.gather(
        *(send_recording(daemon, f"s{n}", extract_excerpt(audio, n, 30)) for n in range(4))
    )
    await send_recording(daemon, SENTINEL_STREAM, audio[:0])

    def select_finals(events: list[Event]) -> list[Event]:
        return [event for event in events if isinstance(event, FinalEvent)]

    published = select_finals(await collect_until_sentinel(daemon.client.listen(since=0)))
    groups = {
        "reading": await asyncio.gather(*listening),
        "stalled": [await collect_until_sentinel(stalled)],
    }
    print_table(
        "Subscribers",
        ("Kind", "Subscribers", "Finals published", "Subscribers with all, once and in order"),
        (
            (
                kind,
                len(group),
                len(published),
                sum(select_finals(received) == published for received in group),
            )
            for kind, group in groups.items()
        ),
    )


async def report_silence(daemon: RunningDaemon, seconds: float) -> None:
    noise = np.random.default_rng(0).normal(0, 3e-4, round(seconds * SAMPLE_RATE))
    rows = []
    for chunk_s in (0.02, CHUNK_S):
        sender = await daemon.client.open_stream("silent", encoding="f32le", live=True)
        await sender.write(noise[: 3 * SAMPLE_RATE].astype(np.float32))  # VAD warm-up
        await asyncio.sleep(1)
        cpu_s = daemon.cpu_s
        await send_in_real_time(sender, noise.astype(np.float32), time.time(), chunk_s)
        rows.append((round(chunk_s * 1000), f"{(daemon.cpu_s - cpu_s) / seconds:.2%}"))
    print_table("A silent live stream", ("Chunk, ms", "Daemon CPU, share of a core"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--streams", type=int, default=1000, help="to open and drop")
    parser.add_argument("--subscribers", type=int, default=100)
    parser.add_argument("--empty-streams", type=int, default=1300, help="while one is stalled")
    parser.add_argument("--seconds", type=float, default=20.0, help="of each silent stream")
    parser.add_argument("--profile", choices=PROFILES, default=DEFAULT_PROFILE)
    arguments, audio = parser.parse_args(), read_speech()
    logging.getLogger("kiku").setLevel(logging.ERROR)
    trials = {
        "churn": lambda daemon: report_churn(daemon, audio, arguments.streams),
        "subscribers": lambda daemon: report_subscribers(
            daemon, audio, arguments.subscribers, arguments.empty_streams
        ),
        "silence": lambda daemon: report_silence(daemon, arguments.seconds),
    }
    for part in arguments.parts:
        # A hundred subscribers on the senders' own event loop may delay their heartbeats.
        with run_daemon(arguments.profile, "limits.sender_timeout_s = 600") as daemon:
            asyncio.run(trials[part](daemon))


if __name__ == "__main__":
    main()
