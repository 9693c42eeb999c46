"""`kiku transcribe --output-dir` on many short files, beside the same audio as one file.

The start-up cost, that of one file of one second, is subtracted. Tiny silent files give the cost
of each file apart from its audio.
"""

import itertools
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.daemon_process import print_table
from benchmarks.processes import KIKU_COMMAND, ProcessUsage, measure_command
from benchmarks.sets import create_parser, read_excerpt
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import read_set

_SHORT_SETS = ("everyday", "accent", "read")
_SILENT_FILE_S = 0.1
_TRIAL_FILE_COUNT = 2


def read_short_clips(sets: Iterable[str], count: int) -> list[Samples]:
    """Return `count` evenly spaced clips of the sets, with repeats if they have fewer."""
    clips = [clip.samples for name in sets for clip in read_set(name)]
    return list(itertools.islice(itertools.cycle(clips[:: max(len(clips) // count, 1)]), count))


def measure_batch(profile: str, clips: Iterable[Samples]) -> ProcessUsage:
    with tempfile.TemporaryDirectory() as directory:
        for index, samples in enumerate(clips):
            soundfile.write(Path(directory, f"{index}.wav"), samples, SAMPLE_RATE)
        arguments = directory, "--output-dir", directory, "--profile", profile
        return measure_command([*KIKU_COMMAND, "transcribe", *arguments])


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--files", type=int, default=1000, help="the number of short files")
    parser.add_argument("--sets", nargs="+", default=_SHORT_SETS, help="their source")
    parser.add_argument("--silent-files", type=int, default=1000)
    arguments = parser.parse_args()
    clips = read_short_clips(
        arguments.sets, _TRIAL_FILE_COUNT if arguments.trial else arguments.files
    )
    silent_count = _TRIAL_FILE_COUNT if arguments.trial else arguments.silent_files
    silence = np.zeros(round(_SILENT_FILE_S * SAMPLE_RATE), np.float32)
    rows = []
    for profile in arguments.profiles:
        # The first run may convert models or compile kernels.
        startup = min(measure_batch(profile, [read_excerpt(["read"], 1)]) for _ in range(2))
        batch, joined, silent = (
            measure_batch(profile, files)
            for files in (clips, [np.concatenate(clips)], [silence] * silent_count)
        )
        batch_s, joined_s, silent_s = (
            each.cpu_s - startup.cpu_s for each in (batch, joined, silent)
        )
        rows.append(
            [
                *(profile, f"{batch_s:.1f}", f"{joined_s:.1f}", f"{batch_s / joined_s:.2f}"),
                f"{batch_s / (batch.wall_s - startup.wall_s):.2f}",
                f"{1000 * silent_s / silent_count:.1f}",
            ]
        )
    print_table(
        f"{len(clips)} files, {sum(map(len, clips)) / SAMPLE_RATE:.0f} s of audio",
        ["", "Batch CPU s", "One file CPU s", "Ratio", "Cores used", "CPU ms per silent file"],
        rows,
    )


if __name__ == "__main__":
    main()
