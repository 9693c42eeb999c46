"""One live stream through the daemon: CPU beside the release and PocketSphinx, latency, memory.

Latencies are wall-clock times, so run it on an idle machine.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.daemon_process import (
    CHUNK_S,
    NO_LOAD_SHEDDING,
    RunningDaemon,
    extract_excerpt,
    print_table,
    record_events,
    run_daemon,
    send_in_real_time,
)
from benchmarks.peers import released
from benchmarks.peers.sphinx import PocketSphinx
from benchmarks.peers.whisper import FasterWhisper
from benchmarks.processes import KIKU_COMMAND
from benchmarks.report import format_median_ms_with_interval, save_results
from benchmarks.sets import LONG_SETS, create_parser, read_excerpt, sample_clips
from benchmarks.systems import format_system_name
from kiku.clients import FinalEvent, PartialEvent
from kiku.dsp.cpu_count import count_usable_cpus
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_PARTS = ("cpu", "latency", "memory")
_STRIDES = {"read": 7, "everyday": 20, "accent": 20}
_CONCURRENT_STREAMS, _CONCURRENT_S = 6, 12
_WARM_UP_S, _TRIAL_S = 2, 4
_MARGIN_S = 0.2
_PEER_UTTERANCE_SAMPLES = 30 * SAMPLE_RATE


class StreamResult(NamedTuple):
    start_time: float
    cpu_share: float
    """The daemon's CPU seconds per second of audio."""
    peak_mb: float
    partial_count: int
    finals: list[FinalEvent]

    def compute_latencies_s(self, get_origin: Callable[[FinalEvent], float]) -> list[float]:
        return [final.time - self.start_time - get_origin(final) for final in self.finals]


def read_sentences(every: int = 1) -> list[Samples]:
    """Return clips of three sets, each padded with half a second of silence on both sides."""
    return [np.pad(clip.samples, SAMPLE_RATE // 2) for clip in sample_clips(_STRIDES)[::every]]


async def measure_stream(
    daemon: RunningDaemon,
    name: str,
    audio: Samples,
    event_types: Sequence[str] = ("partial", "final"),
) -> StreamResult:
    """Send `audio` in real time, with default options and a subscriber to `event_types`."""
    async with record_events(daemon, name, event_types) as events:
        sender = await daemon.client.open_stream(name, encoding="f32le", live=True)
        start_time, cpu_s, peak_mb = time.time(), daemon.cpu_s, 0.0
        sending = asyncio.create_task(send_in_real_time(sender, audio, start_time, CHUNK_S))
        while not sending.done():
            peak_mb = max(peak_mb, daemon.memory_mb)
            await asyncio.sleep(0.1)
        await sending
    cpu_share = (daemon.cpu_s - cpu_s) * SAMPLE_RATE / len(audio)
    partial_count = sum(isinstance(event, PartialEvent) for event in events)
    finals = [event for event in events if isinstance(event, FinalEvent) and event.text]
    return StreamResult(start_time, cpu_share, peak_mb, partial_count, finals)


@contextlib.contextmanager
def serve_warmed_up(
    profile: str, audio: Samples, command: Sequence[str] = KIKU_COMMAND
) -> Iterator[RunningDaemon]:
    with run_daemon(profile, NO_LOAD_SHEDDING, command) as daemon:
        asyncio.run(measure_stream(daemon, "warm-up", audio[: _WARM_UP_S * SAMPLE_RATE]))
        yield daemon


def time_decoding(
    decode: Callable[[Samples], str], utterances: Sequence[Samples], clock: Callable[[], float]
) -> list[float]:
    """Return the seconds on `clock` for each of `utterances`, after a warm-up."""
    decode(utterances[0][:SAMPLE_RATE])
    durations_s = []
    for samples in utterances:
        start_s = clock()
        decode(samples)
        durations_s.append(clock() - start_s)
    return durations_s


def report_cpu(profiles: Sequence[str], recordings: list[Samples]) -> dict[str, StreamResult]:
    """Return each profile's stream with partials.

    CPU speed drifts, so PocketSphinx runs first and last, and its faster run counts.
    """
    audio = np.concatenate(recordings)
    audio_s = len(audio) / SAMPLE_RATE

    def measure_sphinx() -> float:
        size = _PEER_UTTERANCE_SAMPLES
        utterances = [x[n : n + size] for x in recordings for n in range(0, len(x), size)]
        return (
            sum(time_decoding(PocketSphinx().transcribe_samples, utterances, time.process_time))
            / audio_s
        )

    sphinx_shares, results = [measure_sphinx()], {}
    with serve_warmed_up(released.PROFILE, audio, released.get_command()) as daemon:
        results[released.NAME] = asyncio.run(measure_stream(daemon, "partials", audio))
    names = {profile: format_system_name(profile, "live") for profile in profiles}
    for profile, name in names.items():
        with serve_warmed_up(profile, audio) as daemon:
            results[name] = asyncio.run(measure_stream(daemon, "partials", audio))
            finals_only = asyncio.run(measure_stream(daemon, "finals", audio, ["final"]))
        results[f"{name}, only finals consumed"] = finals_only
    sphinx_share = min(sphinx_shares := [*sphinx_shares, measure_sphinx()])
    shares = {name: results[name].cpu_share for name in names.values()}
    save_results("live", {PocketSphinx.name: sphinx_share, **shares})

    def format_shares(share: float) -> list[str]:
        ratios = share / results[released.NAME].cpu_share, share / sphinx_share
        return [f"{share:.3f}", *(f"{ratio:.2f}" for ratio in ratios)]

    rows: list[list[object]] = [[PocketSphinx.name, *format_shares(sphinx_share), "", "", ""]]
    for name, result in results.items():
        latency_s = max(result.compute_latencies_s(lambda final: final.audio_time), default=0)
        counts = result.partial_count, len(result.finals)
        rows.append([name, *format_shares(result.cpu_share), *counts, f"{latency_s:.1f}"])
    heading = ["", "CPU s per s", "× the release", "× PocketSphinx", "Partials", "Finals"]
    print_table(
        f"CPU on {audio_s:.0f} s of speech; PocketSphinx's slower run took "
        f"{max(sphinx_shares):.3f}",
        [*heading, "Max. latency of a final, s"],
        rows,
    )
    return {profile: results[name] for profile, name in names.items()}


def report_latency(results: dict[str, StreamResult], audio: Samples) -> None:
    """The peer uses all cores too, on the utterances that the first profile found."""
    finals = next(iter(results.values())).finals
    spans = [(max(f.words[0].start - _MARGIN_S, 0), f.words[-1].end + _MARGIN_S) for f in finals]
    utterances = [audio[round(a * SAMPLE_RATE) : round(b * SAMPLE_RATE)] for a, b in spans]
    whisper = FasterWhisper("small", thread_count=count_usable_cpus())
    peer_s = time_decoding(whisper.transcribe_samples, utterances, time.monotonic)

    def format_latencies(values_s: list[float]) -> list[str]:
        return [
            format_median_ms_with_interval(values_s),
            f"{1000 * np.quantile(values_s, 0.95):.0f}",
        ]

    rows = [[f"{whisper.name}, decoding alone", *format_latencies(peer_s), "1", "1"]]
    for profile, result in results.items():
        from_endpoint_s = result.compute_latencies_s(lambda final: final.audio_time)
        from_word_s = result.compute_latencies_s(lambda final: final.words[-1].end)
        ratios = np.quantile(from_endpoint_s, [0.5, 0.95]) / np.quantile(peer_s, [0.5, 0.95])
        cells = *format_latencies(from_endpoint_s), *(f"{ratio:.2f}" for ratio in ratios)
        rows.append([f"`{profile}`, from the endpoint", *cells])
        rows.append(["from the last word", *format_latencies(from_word_s), "", ""])
    heading = ["", "Median", "95th percentile", "Median, × the peer's", "95th, × the peer's"]
    print_table(f"Latency of {len(finals)} finals, in ms", heading, rows)


async def measure_memory_mb(daemon: RunningDaemon, audio: Samples) -> tuple[float, float]:
    """Return the peak with one stream, and the increase for each further stream."""
    duration_s = min(_CONCURRENT_S, len(audio) / SAMPLE_RATE)
    excerpts = [extract_excerpt(audio, index, duration_s) for index in range(_CONCURRENT_STREAMS)]
    single_mb = (await measure_stream(daemon, "single", excerpts[0])).peak_mb
    streams = (measure_stream(daemon, f"s{index}", x) for index, x in enumerate(excerpts))
    concurrent_mb = max(result.peak_mb for result in await asyncio.gather(*streams))
    return single_mb, (concurrent_mb - single_mb) / (_CONCURRENT_STREAMS - 1)


def report_memory(profiles: Sequence[str], audio: Samples) -> None:
    rows = []
    for profile in profiles:
        with serve_warmed_up(profile, audio) as daemon:
            memory_mb = asyncio.run(measure_memory_mb(daemon, audio))
        start_time = time.monotonic()
        with run_daemon(profile):  # a second start, with the disk caches filled
            ready_s = time.monotonic() - start_time
        rows.append([f"`{profile}`", f"{ready_s:.1f}", *map(round, memory_mb)])
    heading = ["", "Ready after, s", "Peak with one stream, MB", "For each further stream"]
    print_table("The daemon", heading, rows)


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--every", type=int, default=1, help="use every Nth sentence")
    parser.add_argument("--sets", nargs="+", choices=LONG_SETS, help="instead of the sentences")
    parser.add_argument("--minutes", type=float, default=1.0, help="of each of --sets")
    arguments = parser.parse_args()
    if "latency" in arguments.parts and "cpu" not in arguments.parts:
        parser.error("--parts latency uses the streams of cpu; name both")
    if arguments.sets:
        recordings = [read_excerpt([name], 60 * arguments.minutes) for name in arguments.sets]
    else:
        recordings = read_sentences(arguments.every)
    if arguments.trial:
        recordings = [recordings[0][: _TRIAL_S * SAMPLE_RATE]]
    audio = np.concatenate(recordings)
    if "cpu" in arguments.parts:
        results = report_cpu(arguments.profiles, recordings)
        if "latency" in arguments.parts:
            report_latency(results, audio)
    if "memory" in arguments.parts:
        report_memory(arguments.profiles, audio)


if __name__ == "__main__":
    main()
