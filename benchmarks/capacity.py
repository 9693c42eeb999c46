"""How many real-time streams of real speech the daemon sustains.

An event's lag is the time from capturing its `audio_time` to publishing it. A stream count is
sustained if the daemon sheds no load, and the 95th percentile of the lag is at most 1 s for
partials and 1.5 s for finals. The senders share the daemon's cores. Run it on an idle machine.
"""

import argparse
import asyncio
import logging
import time
from typing import NamedTuple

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
from kiku.clients import TranscriptEvent, WarningEvent
from kiku.decoder.options import DEFAULT_PROFILE, PROFILES
from kiku.dsp.resampling import Samples

MAX_PARTIAL_LAG_S = 1.0
MAX_FINAL_LAG_S = 1.5
_TRIAL_GAP_S = 1.0
_WARM_UP_S = 3.0


class Trial(NamedTuple):
    stream_count: int
    partial_lag_s: float
    final_lag_s: float
    cores: float
    final_count: int
    load_shedding: str

    @property
    def is_sustained(self) -> bool:
        is_on_time = self.partial_lag_s <= MAX_PARTIAL_LAG_S and self.final_lag_s <= MAX_FINAL_LAG_S
        return is_on_time and self.load_shedding == "none"


async def run_trial(
    daemon: RunningDaemon, audio: Samples, stream_count: int, seconds: float
) -> Trial:
    # A subscription can start slightly in the past, and must not see the previous trial's end.
    await asyncio.sleep(_TRIAL_GAP_S)
    listening = asyncio.create_task(collect_until_sentinel(daemon.client.listen()))
    names = [f"s{index}" for index in range(stream_count)]
    senders = [await daemon.client.open_stream(n, encoding="f32le", live=True) for n in names]
    start_times = {name: time.time() + index / stream_count for index, name in enumerate(names)}
    cpu_s, wall_s = daemon.cpu_s, time.monotonic()
    sending = asyncio.gather(
        *(
            send_in_real_time(
                sender, extract_excerpt(audio, index, seconds), start_times[names[index]], CHUNK_S
            )
            for index, sender in enumerate(senders)
        )
    )
    load_shedding, cores = "none", 0.0
    while time.monotonic() - wall_s < seconds:
        cores = (daemon.cpu_s - cpu_s) / (time.monotonic() - wall_s)
        if (overload_level := (await daemon.client.status())["overload"]) != "none":
            load_shedding = overload_level
        await asyncio.sleep(0.25)
    await sending
    await send_recording(daemon, SENTINEL_STREAM, audio[:0])
    lags_s: dict[str, list[float]] = {"partial": [], "final": []}
    for event in await listening:
        if isinstance(event, WarningEvent):
            load_shedding = event.code
        # Skip the last events: all streams close at once, which real speakers would not do.
        elif isinstance(event, TranscriptEvent) and event.audio_time < seconds - CHUNK_S:
            lags_s[event.type].append(event.time - start_times[event.stream] - event.audio_time)
    partial_s, final_s = (float(np.percentile(lags or [np.nan], 95)) for lags in lags_s.values())
    return Trial(stream_count, partial_s, final_s, cores, len(lags_s["final"]), load_shedding)


def print_trials(profile: str, trials: list[Trial]) -> None:
    print_table(
        f"Live streams, `{profile}`; lags are 95th percentiles",
        (
            "Streams",
            "Sustained",
            "Partials, s",
            "Finals, s",
            "Cores used",
            "Finals",
            "Load shedding",
        ),
        (
            (
                each.stream_count,
                "yes" if each.is_sustained else "no",
                *(f"{x:.2f}" for x in (each.partial_lag_s, each.final_lag_s, each.cores)),
                each.final_count,
                each.load_shedding,
            )
            for each in trials
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profiles", nargs="+", choices=PROFILES, default=[DEFAULT_PROFILE])
    parser.add_argument("--streams", nargs="+", type=int, default=[8, 10, 12, 14], help="counts")
    parser.add_argument("--seconds", type=float, default=40.0, help="of each trial")
    arguments, audio = parser.parse_args(), read_speech()
    logging.getLogger("kiku").setLevel(logging.ERROR)
    seconds = arguments.seconds
    for profile in arguments.profiles:
        with run_daemon(profile) as daemon:
            asyncio.run(send_recording(daemon, "warming", extract_excerpt(audio, 0, _WARM_UP_S)))
            trials = [asyncio.run(run_trial(daemon, audio, n, seconds)) for n in arguments.streams]
        print_trials(profile, trials)


if __name__ == "__main__":
    main()
