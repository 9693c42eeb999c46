"""Hours of mixed speech and silence through one stream, as fast as the daemon accepts them.

The audio is periodic, so each word must recur an integer number of rounds later. Lag is the time
from sending an utterance's last sample to publishing its final, including the sender's queue.
"""

import argparse
import asyncio
import bisect
import itertools
import math
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import numpy as np

from benchmarks.daemon_process import RunningDaemon, print_table, run_daemon
from kiku.clients import EndEvent, Event, FinalEvent, WarningEvent, Word
from kiku.decoder.options import DEFAULT_PROFILE, PROFILES
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import CORPORA, read_set

ROUND_S = 600
RAIN_S = 60
PAUSES_S = (2, 5, 1, 30, 3, 12)
PERIOD_COUNT = 10


@dataclass
class Record:
    sent_at: list[float] = field(default_factory=list)  # Unix time, for each second of audio
    memory_mb: list[float] = field(default_factory=list)  # for each second of audio
    cpu_s: list[float] = field(default_factory=list)  # the daemon's, at each round boundary
    finals: list[FinalEvent] = field(default_factory=list)
    warning_count: int = 0

    def get_round_words(self, index: int) -> list[Word]:
        words = (word for final in self.finals for word in final.words)
        return [word for word in words if word.start // ROUND_S == index]


def synthesize_round(speech_share: float) -> Samples:
    """Return one period: read speech with pauses, then rain, all over low-level noise."""
    audio = np.random.default_rng(0).normal(0, 3e-4, ROUND_S * SAMPLE_RATE).astype(np.float32)
    rain = np.resize(read_audio(next(CORPORA.glob("noise/rain*"))), RAIN_S * SAMPLE_RATE)
    rain_start = len(audio) - 2 * len(rain)
    audio[rain_start : rain_start + len(rain)] += rain * (0.01 / rain.std())
    start, speech_s = 2 * SAMPLE_RATE, 0.0
    for index, clip in enumerate(itertools.cycle(read_set("read", stride=7))):
        if speech_s >= speech_share * ROUND_S or (end := start + len(clip.samples)) > rain_start:
            break
        audio[start:end] += clip.samples
        speech_s += clip.duration_s
        start = end + PAUSES_S[index % len(PAUSES_S)] * SAMPLE_RATE
    print(f"Every {ROUND_S} s contain {speech_s:.0f} s of speech and {RAIN_S} s of rain.")
    return audio


async def run_soak(daemon: RunningDaemon, round_audio: Samples, round_count: int) -> Record:
    record, seconds = Record(cpu_s=[daemon.cpu_s]), round_audio.reshape(ROUND_S, SAMPLE_RATE)
    listening = asyncio.create_task(collect_events(daemon.client.listen(), record))
    async with await daemon.client.open_stream("soak", encoding="f32le", live=False) as sender:
        for _ in range(round_count):
            for second in seconds:
                await sender.write(second)
                record.sent_at.append(time.time())
                record.memory_mb.append(daemon.memory_mb)
            record.cpu_s.append(daemon.cpu_s)
    await listening
    return record


async def collect_events(events: AsyncIterator[Event], record: Record) -> None:
    async for event in events:
        if isinstance(event, FinalEvent):
            record.finals.append(event)
        record.warning_count += isinstance(event, WarningEvent)
        if isinstance(event, EndEvent):
            return


def print_report(record: Record, round_count: int, profile: str) -> None:
    period_count = min(PERIOD_COUNT, round_count)
    edges_s = [ROUND_S * round(round_count * n / period_count) for n in range(period_count + 1)]
    lags_s: list[list[float]] = [[] for _ in range(period_count)]
    for final in record.finals:
        second = math.ceil(final.audio_time) - 1
        lags_s[bisect.bisect(edges_s, second) - 1].append(final.time - record.sent_at[second])
    memory_mb = [max(record.memory_mb[edges_s[n] : edges_s[n + 1]]) for n in range(period_count)]
    cpu_s = np.diff([record.cpu_s[edge_s // ROUND_S] for edge_s in edges_s])
    print_table(
        f"Soak, `{profile}`",
        ("Until hour", "Peak memory, MB", "CPU, s", "Finals", "Median lag, s", "Maximum, s"),
        (
            (
                f"{end_s / 3600:.2f}",
                f"{peak:.0f}",
                f"{cpu:.1f}",
                len(lags),
                *np.percentile(lags, [50, 100]).round(2),
            )
            for end_s, peak, cpu, lags in zip(edges_s[1:], memory_mb, cpu_s, lags_s, strict=True)
        ),
    )
    # Skip the first round, in which the VAD's noise model is still adapting.
    early, last = record.get_round_words(1), record.get_round_words(round_count - 1)
    shift_s = (round_count - 2) * ROUND_S
    expected = {(w.word, round(w.start + shift_s, 3), round(w.end + shift_s, 3)) for w in early}
    exact_count = sum((word.word, word.start, word.end) in expected for word in last)
    numbers = [final.utterance for final in record.finals]
    speed = edges_s[-1] / (record.sent_at[-1] - record.sent_at[0])
    print_table(
        "Soak, in all",
        ("Measure", "Result"),
        [
            ("Memory growth after the first period", f"{max(memory_mb) / memory_mb[0] - 1:.1%}"),
            (
                "Words of the last round at exactly their early times",
                f"{exact_count} of {len(last)}",
            ),
            ("Finals once and in order", "yes" if numbers == list(range(len(numbers))) else "no"),
            ("Warnings", record.warning_count),
            ("Speed", f"{speed:.0f}× real time"),
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=10.0, help="0.5 at least")
    parser.add_argument("--speech", type=float, default=0.03, help="its share, up to about 0.3")
    parser.add_argument("--profile", choices=PROFILES, default=DEFAULT_PROFILE)
    arguments = parser.parse_args()
    round_count = max(round(arguments.hours * 3600 / ROUND_S), 3)
    with run_daemon(arguments.profile) as daemon:
        record = asyncio.run(run_soak(daemon, synthesize_round(arguments.speech), round_count))
    print_report(record, round_count, arguments.profile)


if __name__ == "__main__":
    main()
