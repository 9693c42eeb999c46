"""Reads corrupted copies of audio files: `fuzz_audio.py ROUNDS FILE...`.

It fails on any error but AudioError, and on a case that exceeds the memory or CPU time limit.
The last line printed is the seed that reproduces the case.
"""

import contextlib
import io
import random
import resource
import signal
import sys
import warnings
from pathlib import Path

import kiku.dsp.containers  # noqa: F401  (loaded before memory is limited)
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError

EXTRA_MEMORY_BYTES = 512 << 20
CPU_S_PER_CASE = 20
BOUNDARY_VALUES = (0, 1, 3, 0x7FFF, 0xFFFF, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFE, 0xFFFFFFFF)


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def corrupt_bytes(original, rng):
    data = bytearray(original)
    for _ in range(rng.randint(1, 4)):
        offset = rng.randrange(min(len(data), rng.choice([48, 128, 1024, 1 << 20])) + 1)
        match rng.randrange(6):
            case 0 | 1:
                data[offset : offset + 1] = rng.randbytes(1)
            case 2 | 3:
                offset -= offset % 2
                byte_order = rng.choice(["little", "big"])
                data[offset : offset + 4] = rng.choice(BOUNDARY_VALUES).to_bytes(4, byte_order)
            case 4:
                del data[offset : offset + rng.choice([1, 8, len(data)])]
            case 5:
                data[offset:offset] = original[: rng.choice([12, 44, 500])]
    return bytes(data)


def main(round_count, *paths):
    warnings.simplefilter("error")
    used_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used_bytes + EXTRA_MEMORY_BYTES,) * 2)
    for path in map(Path, paths):
        for round_index in range(int(round_count)):
            seed = f"{path.name} {round_index}"
            print(seed, flush=True)
            signal.setitimer(signal.ITIMER_PROF, CPU_S_PER_CASE)
            file = (Pipe if round_index % 2 else io.BytesIO)(
                corrupt_bytes(path.read_bytes(), random.Random(seed))
            )
            with contextlib.suppress(AudioError), open_audio(file, None, lambda _: None) as audio:
                for block in (
                    audio.read_channel_blocks() if round_index % 3 else audio.read_blocks()
                ):
                    assert abs(block).max() < float("inf")


if __name__ == "__main__":
    main(*sys.argv[1:])
