"""`kiku transcribe` on long files beside onnx-asr on the same weights: CPU, cores and memory.

Each system runs as a process on the same WAV file. Its start-up cost, the cost of a file of one
second, is subtracted in the columns that say so.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import soundfile

from benchmarks.daemon_process import print_table
from benchmarks.peers import onnx_parakeet, whisper
from benchmarks.processes import KIKU_COMMAND, ProcessUsage, measure_command
from benchmarks.report import save_results
from benchmarks.sets import LONG_SETS, create_parser, read_excerpt
from benchmarks.systems import format_system_name
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_STARTUP_AUDIO_S = 1
_TRIAL_S = 4
# Idle BLAS threads spin, which would count as the peer's CPU time.
_PEER_COMMAND = ("env", "OPENBLAS_NUM_THREADS=1", sys.executable, "-m")

type Commands = dict[str, Sequence[str]]


class Measurement(NamedTuple):
    audio_s: float
    total: ProcessUsage
    startup: ProcessUsage


def measure_file(command: Sequence[str], samples: Samples) -> ProcessUsage:
    with tempfile.TemporaryDirectory() as directory:
        soundfile.write(path := Path(directory, "audio.wav"), samples, SAMPLE_RATE)
        return measure_command([*command, path])


def measure_startup(command: Sequence[str]) -> ProcessUsage:
    """Return the cheaper of two runs, since the first may convert models or compile kernels."""
    samples = read_excerpt(["read"], _STARTUP_AUDIO_S)
    return min(measure_file(command, samples) for _ in range(2))


def compute_cpu_shares(measurements: Sequence[Measurement]) -> tuple[float, float]:
    """Return CPU seconds per second of audio, with and without the start-up."""
    cpu_s = sum(each.total.cpu_s for each in measurements)
    audio_s = sum(each.audio_s for each in measurements)
    startup_s = sum(each.startup.cpu_s for each in measurements)
    return cpu_s / audio_s, (cpu_s - startup_s) / (audio_s - _STARTUP_AUDIO_S * len(measurements))


def format_row(measurements: Sequence[Measurement], peer: Sequence[Measurement]) -> list[str]:
    share, net_share = compute_cpu_shares(measurements)
    peer_share, peer_net_share = compute_cpu_shares(peer)
    totals, startups = [m.total for m in measurements], [m.startup for m in measurements]
    cpu_s, wall_s = sum(each.cpu_s for each in totals), sum(each.wall_s for each in totals)
    net_cpu_s = cpu_s - sum(each.cpu_s for each in startups)
    net_wall_s = wall_s - sum(each.wall_s for each in startups)
    return [
        f"{sum(each.audio_s for each in measurements) / 60:.1f}",
        str(sum(len(each.output.split()) for each in totals)),
        f"{share:.3f}",
        f"{share / peer_share:.2f}",
        f"{cpu_s / wall_s:.2f}",
        f"{net_share:.3f}",
        f"{net_share / peer_net_share:.2f}",
        f"{net_cpu_s / net_wall_s:.2f}",
        f"{max(each.peak_mb for each in totals):.0f}",
    ]


def compare_systems(title: str, commands: Commands, excerpts: dict[str, Samples]) -> None:
    """Run the systems in turn on each excerpt, so that drift in CPU speed affects all alike."""
    startups = {name: measure_startup(command) for name, command in commands.items()}
    results: dict[str, list[Measurement]] = {name: [] for name in commands}
    rows = []
    for set_name, samples in excerpts.items():
        for name, command in commands.items():
            usage = measure_file(command, samples)
            results[name].append(Measurement(len(samples) / SAMPLE_RATE, usage, startups[name]))
        peer = results[onnx_parakeet.NAME][-1:]
        rows += [[f"`{set_name}`", n, *format_row(each[-1:], peer)] for n, each in results.items()]
    if len(excerpts) > 1:
        peer = results[onnx_parakeet.NAME]
        rows += [["Pooled", name, *format_row(each, peer)] for name, each in results.items()]
    measures = ["CPU s per s", f"× {onnx_parakeet.NAME}", "Cores used"]
    net_measures = [f"{measure}, without start-up" for measure in measures]
    print_table(title, ["", "", "Minutes", "Words", *measures, *net_measures, "Peak MB"], rows)
    print_table(
        f"{title}: start-up, with {_STARTUP_AUDIO_S} s of audio",
        ["", "Wall s", "CPU s"],
        [[name, f"{usage.wall_s:.1f}", f"{usage.cpu_s:.1f}"] for name, usage in startups.items()],
    )
    save_results(
        title.lower(), {name: compute_cpu_shares(each)[1] for name, each in results.items()}
    )


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--sets", nargs="*", choices=LONG_SETS, default=LONG_SETS)
    parser.add_argument("--minutes", type=float, default=10.0, help="of each set")
    parser.add_argument("--whisper", nargs="+", choices=whisper.SIZES, help="add faster-whisper")
    parser.add_argument("--whisper-minutes", type=float, default=2.0, help="of `earnings`")
    arguments = parser.parse_args()

    def read_minutes(name: str, minutes: float) -> Samples:
        return read_excerpt([name], _TRIAL_S if arguments.trial else 60 * minutes)

    commands: Commands = {onnx_parakeet.NAME: (*_PEER_COMMAND, onnx_parakeet.__name__)}
    for profile in arguments.profiles:
        command = *KIKU_COMMAND, "transcribe", "--profile", profile
        commands[format_system_name(profile, "file")] = command
    if arguments.sets:
        excerpts = {name: read_minutes(name, arguments.minutes) for name in arguments.sets}
        compare_systems("Files", commands, excerpts)
    if arguments.whisper:
        for size in arguments.whisper:
            commands[whisper.FasterWhisper(size).name] = *_PEER_COMMAND, whisper.__name__, size
        excerpts = {"earnings": read_minutes("earnings", arguments.whisper_minutes)}
        compare_systems("Whisper", commands, excerpts)


if __name__ == "__main__":
    main()
