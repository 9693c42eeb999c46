"""The time of a short clip and of a long recording through each of kiku's interfaces.

The command line's figures include its start-up. The library and the daemon are loaded and warmed up
first. The daemon's CPU time includes its client's. Run it on an idle machine.
"""

import asyncio
import json
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

import soundfile

from benchmarks.daemon_process import print_table
from benchmarks.gateway_clients import (
    PACES,
    Messages,
    Target,
    generate_messages,
    serve_gateways,
    transcribe_via_openai_post,
    transcribe_zeromq_file,
)
from benchmarks.processes import KIKU_COMMAND, measure_command
from benchmarks.sets import LONG_SETS, create_parser, read_excerpt
from kiku.decoder import Recognizer
from kiku.dsp.resampling import SAMPLE_RATE

_CLIP_S = 3
_TRIAL_S = 5
_BASELINE = "Library"


class Timing(NamedTuple):
    wall_s: float
    cpu_s: float
    text: str


type Interface = Callable[[Path], Timing]


def time_command_line(profile: str, path: Path) -> Timing:
    options = "--profile", profile, "--format", "jsonl"  # The default format drops stutters.
    usage = measure_command([*KIKU_COMMAND, "transcribe", *options, path])
    events = map(json.loads, usage.output.splitlines())
    text = " ".join(event["text"] for event in events if event["type"] == "final")
    return Timing(usage.wall_s, usage.cpu_s, text)


def time_library(recognizer: Recognizer, path: Path) -> Timing:
    wall_s, cpu_s = time.monotonic(), time.process_time()
    text = " ".join(final.text for final in recognizer.transcribe(path))
    return Timing(time.monotonic() - wall_s, time.process_time() - cpu_s, text)


def time_daemon(
    transcribe_audio: Callable[[Target, Messages], Awaitable[str]], target: Target, path: Path
) -> Timing:
    pcm = soundfile.read(path, dtype="int16")[0].tobytes()

    async def send_file() -> Timing:
        wall_s, cpu_s = time.monotonic(), time.process_time() + target.daemon.cpu_s
        text = await transcribe_audio(target, generate_messages(pcm, PACES["file"]))
        cpu_s = time.process_time() + target.daemon.cpu_s - cpu_s
        return Timing(time.monotonic() - wall_s, cpu_s, text)

    return asyncio.run(send_file())


def compare_interfaces(
    title: str, interfaces: dict[str, Interface], path: Path, repeat_count: int
) -> None:
    runs = [{name: run(path) for name, run in interfaces.items()} for _ in range(repeat_count)]
    walls_s = {name: statistics.median(run[name].wall_s for run in runs) for name in interfaces}
    cpus_s = {name: statistics.median(run[name].cpu_s for run in runs) for name in interfaces}
    print_table(
        f"{title}: {soundfile.info(path).duration:.0f} s of audio, median of {repeat_count}",
        ["", "Wall s", "× the library", "CPU s", "× the library", "Cores used", "Same text"],
        [
            [
                name,
                f"{walls_s[name]:.2f}",
                f"{walls_s[name] / walls_s[_BASELINE]:.2f}",
                f"{cpus_s[name]:.2f}",
                f"{cpus_s[name] / cpus_s[_BASELINE]:.2f}",
                f"{cpus_s[name] / walls_s[name]:.2f}",
                "yes" if timing.text.split() == runs[0][_BASELINE].text.split() else "no",
            ]
            for name, timing in runs[0].items()
        ],
    )


def measure_profile(profile: str, clip: Path, recording: Path, repeat_count: int) -> None:
    recognizer = Recognizer(profile)
    with serve_gateways(profile) as target:
        interfaces: dict[str, Interface] = {
            "Command line": lambda path: time_command_line(profile, path),
            _BASELINE: lambda path: time_library(recognizer, path),
            "ZeroMQ": lambda path: time_daemon(transcribe_zeromq_file, target, path),
            "Upload": lambda path: time_daemon(transcribe_via_openai_post, target, path),
        }
        for run in interfaces.values():  # warm-up
            run(clip)
        compare_interfaces(f"`{profile}`, a clip", interfaces, clip, repeat_count)
        compare_interfaces(f"`{profile}`, a long recording", interfaces, recording, 1)


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--minutes", type=float, default=60.0, help="of the long recording")
    parser.add_argument("--repeats", type=int, default=5, help="runs of the short clip")
    arguments = parser.parse_args()
    duration_s = _TRIAL_S if arguments.trial else 60 * arguments.minutes
    with tempfile.TemporaryDirectory() as directory:
        clip, recording = Path(directory, "clip.wav"), Path(directory, "recording.wav")
        soundfile.write(clip, read_excerpt(["read"], _CLIP_S), SAMPLE_RATE)
        soundfile.write(recording, read_excerpt(LONG_SETS, duration_s), SAMPLE_RATE)
        for profile in arguments.profiles:
            measure_profile(profile, clip, recording, 1 if arguments.trial else arguments.repeats)


if __name__ == "__main__":
    main()
