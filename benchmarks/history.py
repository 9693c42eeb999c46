"""Search over a journal of a million synthetic finals, and its effect on a live stream.

The events are in the released format, and the daemon migrates `MIGRATED_FINALS` of them. The
other events' columns are prefilled, which saves minutes. The daemon indexes all of them. The
baseline is SQLite's LIKE over the same texts.
"""

import argparse
import asyncio
import contextlib
import itertools
import sqlite3
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import msgpack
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
from kiku.clients import Event, FinalEvent, PartialEvent
from kiku.daemon.outputs import tables
from kiku.decoder.options import PROFILES
from kiku.dsp.resampling import SAMPLE_RATE, Samples

MIGRATED_FINALS = 100_000
FINALS_PER_SESSION = 500
WORDS_PER_FINAL = 12
JAPANESE_SESSIONS = 0.2
TOP_WORDS = ["the", "and", "of", "to", "a"]
ENGLISH = [*TOP_WORDS, *(f"word{rank}" for rank in range(len(TOP_WORDS), 50_000))]
JAPANESE = [*"のにはをた", *(chr(0x4E00 + rank) for rank in range(2000))]
SEARCHES = {
    "The commonest word": "the",
    "The five commonest words": " ".join(TOP_WORDS),
    "A rare word": "word49000",
    "The commonest word and a rare one": "the word49000",
    "An absent word": "absent",
    "The commonest words of two languages, never together": "the の",
    "Three common Japanese characters in a row": "のには",
    "The commonest words in a row that hardly occurs": "a-to-of-and-the",
    "The commonest characters in a row that hardly occurs": "たをはにのた",
}
REPEATS = 9


def generate_sessions(final_count: int) -> Iterator[list[dict[str, Any]]]:
    """Yield each session's events. Words are drawn independently, by Zipf's law."""
    rng = np.random.default_rng(0)
    for _ in range(final_count // FINALS_PER_SESSION):
        stream = {"stream": "meeting", "stream_id": rng.bytes(16).hex()}
        vocabulary, separator = (
            (JAPANESE, "") if rng.random() < JAPANESE_SESSIONS else (ENGLISH, " ")
        )
        weights = 1 / np.arange(1, len(vocabulary) + 1)
        shape = (FINALS_PER_SESSION, WORDS_PER_FINAL)
        ranks = rng.choice(len(vocabulary), shape, p=weights / weights.sum()).tolist()
        events: list[dict[str, Any]] = [{"type": "start", "audio_time": 0.0, **stream}]
        for index, tokens in enumerate([vocabulary[rank] for rank in row] for row in ranks):
            times = [5 * index + 0.3 * word_index for word_index in range(WORDS_PER_FINAL)]
            words = [
                {
                    "word": word,
                    "start": start_s,
                    "end": start_s + 0.3,
                    "confidence": 0.9,
                    "filler": False,
                }
                for word, start_s in zip(tokens, times, strict=True)
            ]
            text, end = separator.join(tokens), {"audio_time": 5.0 * index + 5, **stream}
            final = {"utterance": index, "text": text, "verbatim": text, "words": words}
            events.append({"type": "final", **final, **end})
        yield [*events, {"type": "end", "reason": "closed", **end}]


def write_journal(path: Path, final_count: int) -> None:
    """Write a journal whose migration was interrupted with `MIGRATED_FINALS` remaining."""
    start_time = time.time() - 86_400
    epoch, seqs = round(1000 * start_time), itertools.count(1)
    prefilled_count = (final_count - MIGRATED_FINALS) // FINALS_PER_SESSION
    with contextlib.closing(tables.connect(str(path))) as database:
        database.execute("PRAGMA journal_mode = OFF")
        for index, events in enumerate(generate_sessions(final_count)):
            for event, seq in zip(events, seqs, strict=False):
                event.update(v=1, epoch=epoch, seq=seq, time=start_time + seq / 100)
            database.executemany(
                "INSERT INTO events VALUES (?1, ?2, ?1, ?2, ?1 - 1, ?3, ?4, NULL)",
                ((event["seq"], epoch, event["time"], msgpack.packb(event)) for event in events),
            )
            if index < prefilled_count:
                insert_details(database, events)
        database.execute("INSERT INTO migration SELECT coalesce(max(id), 0) FROM details")
        database.commit()


def insert_details(database: sqlite3.Connection, events: list[dict[str, Any]]) -> None:
    database.executemany(
        "INSERT INTO details VALUES (:seq, :type, :stream_id, :stream, :time, :audio_time,"
        f" :utterance, NULL, {WORDS_PER_FINAL} * (:type = 'final'), :text)",
        ({"utterance": None, "text": None, **event} for event in events),
    )
    database.execute(
        "INSERT INTO sessions SELECT min(id), stream_id, stream, :epoch, min(time), max(time),"
        " max(audio_time), sum(words), true, false FROM details WHERE stream_id = :stream_id",
        events[0],
    )


def time_like_scan(path: Path, text: str) -> float:
    patterns = [f"%{word.replace('-', ' ')}%" for word in text.split()]
    clause = " AND ".join(["text LIKE ?"] * len(patterns))
    with contextlib.closing(sqlite3.connect(path)) as database:
        start_time = time.perf_counter()
        query = f"SELECT * FROM details WHERE {clause} ORDER BY id DESC LIMIT 100"
        database.execute(query, patterns).fetchall()
        return time.perf_counter() - start_time


async def time_awaitable(work: Awaitable[object]) -> float:
    start_time = time.perf_counter()
    await work
    return time.perf_counter() - start_time


async def measure_concurrent_stream(
    daemon: RunningDaemon, audio: Samples, work: Callable[[], Awaitable[object]]
) -> list[str]:
    """Return a live stream's lags and the response time of `status`, while `work` repeats."""
    response_times_s = []

    async def repeat_action(action: Callable[[], Awaitable[object]]) -> None:
        while True:
            await action()

    async def request_status() -> None:
        response_times_s.append(await time_awaitable(daemon.client.status()))
        await asyncio.sleep(0.05)

    def compute_lags(kind: type[Event]) -> list[float]:
        return [
            each.time - start_time - each.audio_time for each in events if isinstance(each, kind)
        ]

    await asyncio.sleep(1)  # A new subscription could otherwise see the previous stream's end.
    listening = asyncio.create_task(collect_until_sentinel(daemon.client.listen()))
    sender = await daemon.client.open_stream("live", encoding="f32le", live=True)
    others = [asyncio.create_task(repeat_action(action)) for action in (work, request_status)]
    await send_in_real_time(sender, audio, start_time := time.time(), CHUNK_S)
    for task in others:
        if not task.cancel():
            task.result()
    await send_recording(daemon, SENTINEL_STREAM, audio[:0])
    events = await listening
    series = (compute_lags(PartialEvent), compute_lags(FinalEvent), response_times_s)
    return [  # An overloaded daemon publishes no partials.
        f"{1000 * np.median(each):.0f} / {1000 * max(each):.0f}" if each else "none"
        for each in series
    ]


async def report_history(daemon: RunningDaemon, path: Path, audio: Samples) -> None:
    client, start_time, cpu_s = daemon.client, time.perf_counter(), daemon.cpu_s
    await send_recording(
        daemon, "warming", audio[: 5 * SAMPLE_RATE]
    )  # A daemon's first stream is slow.
    rows = [
        ("The migration", *await measure_concurrent_stream(daemon, audio, lambda: asyncio.sleep(1)))
    ]
    await client.search("the")
    print(
        f"Searchable after {time.perf_counter() - start_time:.0f} s, "
        f"{daemon.cpu_s - cpu_s:.0f} of CPU"
    )
    with contextlib.closing(sqlite3.connect(path)) as database:
        print(f"{database.execute('SELECT count(*) FROM finals').fetchone()[0]:,} finals")
    for file in sorted(path.parent.iterdir()):
        print(f"{file.name}: {file.stat().st_size / 1e6:.0f} MB")

    searches = []
    for name, text in SEARCHES.items():
        cpu_s = daemon.cpu_s
        durations_s = [await time_awaitable(client.search(text)) for _ in range(REPEATS)]
        cpu_s = (daemon.cpu_s - cpu_s) / REPEATS
        median_s, peer_s = np.median(durations_s), time_like_scan(path, text)
        times_ms = (
            f"{1000 * seconds:.0f}" for seconds in (median_s, max(durations_s), cpu_s, peer_s)
        )
        searches.append((name, len(await client.search(text)), *times_ms))
    heading = ("Search", "Hits", "Median, ms", "Slowest, ms", "CPU, ms", "LIKE, ms")
    print_table("Searches, from the Python client", heading, searches)

    texts, sessions = itertools.cycle(SEARCHES.values()), await client.list_sessions()
    print(
        f"\nListing {len(sessions)} sessions: {await time_awaitable(client.list_sessions()):.2f} s"
    )
    print(f"Reading one: {await time_awaitable(client.read_session(sessions[-1].stream_id)):.2f} s")
    print(
        "Deleting one: "
        f"{await time_awaitable(client.delete_session(sessions.pop().stream_id)):.2f} s"
    )
    workloads: dict[str, Callable[[], Awaitable[object]]] = {
        "Nothing": lambda: asyncio.sleep(1),
        "A search a second": lambda: asyncio.gather(client.search(next(texts)), asyncio.sleep(1)),
        "Searches, back to back": lambda: client.search(next(texts)),
        "Deletions, back to back": lambda: client.delete_session(sessions.pop().stream_id),
    }
    rows += [
        (name, *await measure_concurrent_stream(daemon, audio, work))
        for name, work in workloads.items()
    ]
    lag_heading = ("Concurrent work", "Lag of partials", "Lag of finals", "`status` response")
    print_table("A live stream: median / longest, in ms", lag_heading, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finals", type=int, default=1_000_000, help="1.6 kB of disk each")
    parser.add_argument("--seconds", type=float, default=15.0, help="of each live stream")
    parser.add_argument("--profile", choices=PROFILES, default="fast")
    arguments = parser.parse_args()
    audio = extract_excerpt(read_speech(), 0, arguments.seconds)
    with tempfile.TemporaryDirectory(prefix="kiku-") as directory:
        write_journal(path := Path(directory, "journal.sqlite"), arguments.finals)
        settings = f'journal.path = "{path}"'
        with run_daemon(arguments.profile, settings) as daemon:
            asyncio.run(report_history(daemon, path, audio))


if __name__ == "__main__":
    main()
